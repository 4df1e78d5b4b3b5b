"""The engine's algebra for penalties and links, against dense matrices and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mglm.base.interval import Interval
from mglm.design.penalties import Ridge
from mglm.engine.penalty import Penalty
from mglm.engine.penalty_posterior import PenaltyPosterior
from mglm.engine.predictor import formula_link
from mglm.engine.reml import reml_tolerance
from mglm.numerics.information import Information


def test_the_posterior_determinant_is_the_same_with_a_factor_eliminated():
    rng = np.random.default_rng(0)
    x = np.hstack([np.eye(4)[np.arange(40) % 4], rng.normal(size=(40, 3))])
    gram = x.T @ x
    levels = np.arange(4)
    penalty = Penalty((Ridge(levels), Ridge(np.array([4, 5]))), np.array([2.0, 5.0]))
    eliminated = penalty.added_to(Information(gram[:, 4:], levels, gram.diagonal()[:4]))

    prior_precisions = np.array([2.0, 2.0, 2.0, 2.0, 5.0, 5.0, 0.0])
    covariance = np.linalg.inv(gram + np.diag(prior_precisions))
    expected = np.log(np.linalg.det(covariance[:6, :6]) * prior_precisions[:6].prod())
    assert PenaltyPosterior(penalty, eliminated.inverse()).log_determinant() == pytest.approx(expected)


def test_a_large_model_has_a_wider_tolerance_for_each_smoothing_parameter():
    smooths = tuple(Ridge(np.array([column]), np.ones((1, 1))) for column in range(4))
    penalty = Penalty(smooths, np.ones(4))
    assert reml_tolerance(penalty, Information(np.eye(499))) == 0.02
    assert reml_tolerance(penalty, Information(np.eye(500))) == pytest.approx(0.08 * np.sqrt(4))


def test_the_link_of_a_correlation_has_the_slope_of_fishers_z():
    link = formula_link("rho", Interval(-1, 1))
    rho = np.array([-0.9, 0.0, 0.5])
    assert_allclose(link.inverse_derivative(link.link(rho)), 1 - rho**2)
