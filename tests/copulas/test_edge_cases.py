"""Arguments that a copula refuses, and the special cases of its parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Copula, Interval, MglmError
from mglm.base.bounds import Bounds
from mglm.base.parameters import accepts_row_values
from mglm.base.redefined import IncompleteSubclass
from mglm.copulas.clayton import Clayton
from mglm.copulas.elliptical import Gaussian, Student
from tests.copulas.plugins import Plackett

ONE_EDGE = "vine(pairs=[[0, 1, [], 'clayton', 0, [2.0]]])"


@pytest.mark.parametrize(
    ("spec", "u", "message"),
    [
        ("clayton(2)", [["low", "high"]], "u must be an array of numbers"),
        ("clayton(2)", [[0.5]], "joins at least 2 responses, not 1"),
        ("gaussian(rho=[[1, 0.3], [0.3, 1]])", [[0.5] * 3], "rho is a matrix for 2 responses, but there are 3"),
        (ONE_EDGE, [[0.5] * 3], "This vine joins 2 responses, not 3"),
        ("vine", [[0.5] * 31], "at most 30 responses, not 31"),
    ],
)
def test_uniforms_that_do_not_suit_the_copula(spec, u, message):
    with pytest.raises(MglmError, match=message):
        mglm.copula(spec).logpdf(u)


@pytest.mark.parametrize("rho", [[[1, 0.3], [0.4, 1]], [[2, 0.3], [0.3, 1]], [[1, 0.3], [0.3]], [0.3, 0.4]])
def test_rho_that_is_no_correlation_matrix(rho):
    with pytest.raises(MglmError, match="symmetric matrix with ones on its diagonal"):
        Gaussian(rho)


@pytest.mark.parametrize(("args", "keywords"), [((2, 3), {}), ((2,), {"theta": 3})])
def test_too_many_arguments(args, keywords):
    with pytest.raises(MglmError, match=r"Too many arguments for clayton\. Its parameters are: theta"):
        Clayton(*args, **keywords)


def test_a_vines_pair_names_a_bare_family():
    with pytest.raises(MglmError, match="pairs must list every edge"):
        mglm.copula("vine(pairs=[[0, 1, [], 'clayton(3)', 0, [2.0]]])")


def test_a_subclass_with_another_distribution_needs_a_sampler():
    with pytest.raises(MglmError, match="needs its own sample too"):

        class Heavy(Gaussian):
            def standard_distribution(self):
                return Student(0.0, 4.0).standard_distribution()


def test_a_trial_of_values_by_row_does_not_hide_an_incomplete_subclass():
    class Tilted(Clayton):
        def logpdf(self, u):
            return super().logpdf(u) + 0.5

    with pytest.raises(IncompleteSubclass, match="is a different copula from its parent"):
        accepts_row_values(Tilted(), 0, 2)


def test_a_parameter_that_only_more_responses_have():
    class FromThree(Plackett):
        max_dim = None

        def parameter_ranges(self, dim):
            if dim < 3:
                raise MglmError("It needs three responses.")
            return {**self.parameters, "extra": Interval(0, 1)}

    assert FromThree(2.0, extra=0.5).extra == 0.5
    with pytest.raises(MglmError, match="has no parameter 'extra'"):
        Plackett(2.0, extra=0.5)


def test_frank_and_tawn_at_independence():
    log_p = np.log([0.1, 0.6])
    assert_allclose(mglm.copula("frank(0)").log_conditional_quantile(log_p, np.log([0.3, 0.9]), 0), log_p)
    assert mglm.copula("tawn(0, 0.5, 2)").kendall_tau() == 0


def test_a_tiny_box_of_three_intervals_has_the_density_as_its_likelihood():
    copula = mglm.copula("clayton(2)")
    middle = np.array([[0.3], [0.5], [0.6]])
    box = [Bounds(np.log(u - 1e-5), np.log(u + 1e-5)) for u in middle]
    with np.errstate(all="ignore"):
        loglik = Copula.box_log_likelihood(copula, box)
    assert_allclose(loglik, copula.logpdf(middle.T), atol=1e-6)


def test_a_matrix_of_two_responses_converts_to_a_bicop():
    pytest.importorskip("pyvinecopulib")
    assert_allclose(Gaussian([[1, 0.3], [0.3, 1]]).to_pyvinecopulib().parameters, [[0.3]])


def test_a_renamed_subclass_does_not_convert_to_a_bicop():
    pytest.importorskip("pyvinecopulib")

    class Renamed(Clayton):
        name = "renamed"

    with pytest.raises(MglmError, match="pyvinecopulib has no renamed copula"):
        Renamed(2.0).to_pyvinecopulib()
