"""Checks for links and for contrasts. Each raises an AssertionError that describes the plugin's mistake."""

import numpy as np
import pandas as pd

from mglm.base.contrast import Contrast
from mglm.base.interval import Interval, from_free
from mglm.base.link import Link
from mglm.margin import Margin
from mglm.numerics import Array
from mglm.testing.comparing import require, require_close

# As the floor of a comparison, this makes its tolerance relative at any size.
_NO_FLOOR = 1e-300
# Nearer to 0 or 1 than this, μ or 1 − μ has too few digits to judge its log by.
_RESOLVED_PROBABILITIES = Interval(1e-5, 1 - 1e-5)


def _trial_etas(link: Link) -> Array:
    """Return up to 20 moderate linear predictors η in a link's range, in order, at which its mean μ is finite."""
    eta = from_free(link.eta_range, np.linspace(-1.7, 1.3, 20))
    return eta[np.isfinite(link.inverse(eta))]


def inverse_undoes_link(link: Link) -> None:
    """Check that inverse(link(μ)) is μ.

    The check starts from μ and not from η, since an even power has two values of η for each μ.
    """
    mu = link.inverse(_trial_etas(link))
    require(mu.size > 0, "inverse gives no finite mean within eta_range.")
    mistake = "inverse(link(mu)) is not mu: one of link and inverse is wrong"
    require_close(link.inverse(link.link(mu)), mu, tolerance=1e-8, mistake=mistake, floor=_NO_FLOOR)


def derivative_matches_inverse(link: Link) -> None:
    """Check a link's dμ/dη against a central difference of its inverse, and that a multiplicative link is the log."""
    eta = _trial_etas(link)
    step = 1e-5 * np.maximum(np.abs(eta), 1e-3)
    by_differences = (link.inverse(eta + step) - link.inverse(eta - step)) / (2 * step)
    mistake = "inverse_derivative is not the slope of inverse"
    require_close(link.inverse_derivative(eta), by_differences, tolerance=1e-6, mistake=mistake, floor=1e-3)

    if link.multiplicative:
        mistake = "multiplicative is set, but inverse is not exp"
        require_close(link.inverse(eta), np.exp(eta), tolerance=1e-12, mistake=mistake)


def log_probabilities_match_inverse(link: Link) -> None:
    """Check a link's log μ and log(1 − μ) against its inverse, and their derivatives by η against differences.

    Only those η are tried around which μ is a probability, well away from 0 and 1. A link with none passes.
    """
    eta = _trial_etas(link)
    is_resolved_below = _RESOLVED_PROBABILITIES.contains(link.inverse(eta - 1e-3))
    is_resolved_above = _RESOLVED_PROBABILITIES.contains(link.inverse(eta + 1e-3))
    eta = eta[is_resolved_below & is_resolved_above]
    if not eta.size:
        return

    logs = link.log_probabilities(eta)
    mu = link.inverse(eta)
    mistake = "log_probabilities are not log mu and log(1 − mu)"
    require_close(logs, [np.log(mu), np.log1p(-mu)], tolerance=1e-8, mistake=mistake)

    step = 1e-6
    by_differences = np.subtract(link.log_probabilities(eta + step), link.log_probabilities(eta - step)) / (2 * step)
    mistake = "log_probability_slopes are not their slopes"
    require_close(link.log_probability_slopes(eta, logs), by_differences, tolerance=1e-5, mistake=mistake)


def means_are_recovered(link: Link) -> None:
    """Check that a Gaussian GLM with this link and one factor returns each level's mean, as it must under any link."""
    # Two levels, each with two responses that lie evenly about its mean.
    level_means = link.inverse(_trial_etas(link)[[-8, -4]])
    residuals = np.abs(level_means[1] - level_means[0]) * np.array([-0.01, 0.01, -0.01, 0.01])
    table = pd.DataFrame({"level": ["a", "a", "b", "b"], "y": np.repeat(level_means, 2) + residuals})

    fit = Margin("y ~ level", "gaussian", link=link, estimator="mle").fit(table)
    mistake = "a fit does not return its levels' means"
    require_close(fit.predict(table)[::2], level_means, tolerance=1e-6, mistake=mistake, floor=_NO_FLOOR)


def matrix_has_full_rank(contrast: Contrast) -> None:
    """Check that a contrast codes n levels as n − 1 columns, with distinct labels, that span them with a constant."""
    for n_levels in (2, 3, 7):
        levels = list("abcdefg"[:n_levels])
        matrix = np.asarray(contrast.matrix(levels), dtype=float)
        expected_shape = (n_levels, n_levels - 1)
        mistake = f"matrix has shape {matrix.shape} for {n_levels} levels, not {expected_shape}."
        require(matrix.shape == expected_shape, mistake)

        rank = np.linalg.matrix_rank(np.column_stack([np.ones(n_levels), matrix]))
        require(rank == n_levels, f"with {n_levels} levels, the columns of matrix and a constant are not independent.")

        n_labels = len(set(contrast.labels(levels)))
        require(n_labels == n_levels - 1, f"labels must give {n_levels - 1} different names for {n_levels} levels.")


def overrides_match_matrix(contrast: Contrast) -> None:
    """Check that a contrast's sparse matrix equals its dense one, and that it keeps a reference if it takes one."""
    levels = list("abcd")
    from_sparse = contrast.sparse_matrix(levels).toarray()
    require_close(from_sparse, contrast.matrix(levels), tolerance=1e-12, mistake="sparse_matrix is not matrix")

    if contrast.takes_reference:
        with_reference = type(contrast)(reference="c")  # type: ignore[call-arg]
        kept_reference = getattr(with_reference, "reference", None)
        require(kept_reference == "c", "takes_reference is set, but reference is not kept.")


def fit_is_unchanged(contrast: Contrast) -> None:
    """Check that a Poisson GLM on one factor returns each level's mean, as it must under any contrast."""
    table = pd.DataFrame({"level": list("aabbccdd"), "y": [1, 3, 4, 8, 2, 5, 9, 7]})
    fit = Margin("y ~ level", "poisson", contrasts=contrast, estimator="mle").fit(table)
    level_means = table.groupby("level")["y"].transform("mean")
    require_close(fit.predict(table), level_means, tolerance=1e-6, mistake="a fit does not return its levels' means")


LINK_CHECKS = [inverse_undoes_link, derivative_matches_inverse, log_probabilities_match_inverse, means_are_recovered]
CONTRAST_CHECKS = [matrix_has_full_rank, overrides_match_matrix, fit_is_unchanged]
