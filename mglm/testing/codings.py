"""Checks for links and for contrasts."""

import numpy as np
import pandas as pd

from mglm.base.contrast import Contrast
from mglm.base.interval import Interval, from_free
from mglm.base.link import Link
from mglm.margin import Margin
from mglm.numerics import Array
from mglm.testing.comparing import agree, require


def _predictors(link: Link) -> Array:
    """Those on the branch that `link` returns, which for an even power is one side of zero."""
    eta = from_free(link.eta_range, np.linspace(-1.7, 1.3, 20))
    return eta[np.isfinite(link.inverse(eta))]


def inverse_undoes_link(link: Link) -> None:
    mu = link.inverse(_predictors(link))
    require(mu.size, "inverse gives no finite mean within eta_range.")
    agree(
        link.inverse(link.link(mu)), mu, 1e-8, "inverse(link(mu)) is not mu: one of link and inverse is wrong", 1e-300
    )


def derivative_matches_inverse(link: Link) -> None:
    eta = _predictors(link)
    h = 1e-5 * np.maximum(np.abs(eta), 1e-3)
    slope = (link.inverse(eta + h) - link.inverse(eta - h)) / (2 * h)
    agree(link.inverse_derivative(eta), slope, 1e-6, "inverse_derivative is not the slope of inverse", 1e-3)
    if link.multiplicative:
        agree(link.inverse(eta), np.exp(eta), 1e-12, "multiplicative is set, but inverse is not exp")


def log_probabilities_match_inverse(link: Link) -> None:
    eta = _predictors(link)
    # Nearer to an end, 1 − μ has too few digits to judge by.
    clear, h = Interval(1e-5, 1 - 1e-5), 1e-6
    eta = eta[clear.contains(link.inverse(eta - 1e-3)) & clear.contains(link.inverse(eta + 1e-3))]
    if eta.size:
        logs, mu = link.log_probabilities(eta), link.inverse(eta)
        agree(logs, [np.log(mu), np.log1p(-mu)], 1e-8, "log_probabilities are not log mu and log(1 − mu)")
        slopes = np.subtract(link.log_probabilities(eta + h), link.log_probabilities(eta - h)) / (2 * h)
        agree(link.log_probability_slopes(eta, logs), slopes, 1e-5, "log_probability_slopes are not their slopes")


def means_are_recovered(link: Link) -> None:
    truth = link.inverse(_predictors(link)[[-8, -4]])
    y = np.repeat(truth, 2) + np.abs(truth[1] - truth[0]) * np.array([-0.01, 0.01, -0.01, 0.01])
    table = pd.DataFrame({"level": ["a", "a", "b", "b"], "y": y})
    fit = Margin("y ~ level", "gaussian", link=link, estimator="mle").fit(table)
    agree(fit.predict(table)[::2], truth, 1e-6, "a fit does not return its levels' means", 1e-300)


def matrix_has_full_rank(contrast: Contrast) -> None:
    for count in (2, 3, 7):
        levels = list("abcdefg"[:count])
        matrix = np.asarray(contrast.matrix(levels), dtype=float)
        require(
            matrix.shape == (count, count - 1),
            f"matrix has shape {matrix.shape} for {count} levels, not {(count, count - 1)}.",
        )
        rank = np.linalg.matrix_rank(np.c_[np.ones(count), matrix])
        require(rank == count, f"with {count} levels, the columns of matrix and a constant are not independent.")
        require(
            len(set(contrast.labels(levels))) == count - 1,
            f"labels must give {count - 1} different names for {count} levels.",
        )


def overrides_match_matrix(contrast: Contrast) -> None:
    levels = list("abcd")
    agree(contrast.sparse_matrix(levels).toarray(), contrast.matrix(levels), 1e-12, "sparse_matrix is not matrix")
    if contrast.takes_reference:
        based = type(contrast)(reference="c")  # type: ignore[call-arg]
        require(getattr(based, "reference", None) == "c", "takes_reference is set, but reference is not kept.")


def fit_is_unchanged(contrast: Contrast) -> None:
    table = pd.DataFrame({"level": list("aabbccdd"), "y": [1, 3, 4, 8, 2, 5, 9, 7]})
    fit = Margin("y ~ level", "poisson", contrasts=contrast, estimator="mle").fit(table)
    agree(
        fit.predict(table),
        table.groupby("level")["y"].transform("mean"),
        1e-6,
        "a fit does not return its levels' means",
    )


LINK_CHECKS = [inverse_undoes_link, derivative_matches_inverse, log_probabilities_match_inverse, means_are_recovered]
CONTRAST_CHECKS = [matrix_has_full_rank, overrides_match_matrix, fit_is_unchanged]
