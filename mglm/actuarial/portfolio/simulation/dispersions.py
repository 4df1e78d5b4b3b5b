"""Parameter risk in a dispersion, where a normal draw of its log is not enough."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mglm.base.interval import from_free, from_free_derivative, to_free
from mglm.data.block import Block
from mglm.design.products import sparse_model_matrix
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.engine.predictor import split_by_sizes
from mglm.errors import counted
from mglm.estimation.book import Book
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# A mean that rises by this factor is worth a warning, as a fitted total that is so far off is.
_MAX_MEAN_RATIO = 1.1
# Gauss–Hermite nodes. Five reach 2.9 standard errors, which is about as far as a few hundred draws do.
_N_NODES = 5


def align_dispersion_with_power(
    glm: Glm, covariance: Covariance, normal_change: Array, tempered_change: Array
) -> Array:
    """Return a drawn change in a GLM's parameters, in which the dispersion φ follows the drawn variance power p.

    The data fix a Tweedie's variance φμᵖ, so log φ falls by log μ for each unit that p rises. That is a straight line
    in p, but p is drawn on a scale that bends. Off the line, large amounts would get a variance that is wrong by any
    factor. So log φ takes its normal draw, moved by its regression on the change that p really has.

    Args:
        glm: The fitted GLM. Nothing changes unless it estimates both a dispersion and a constant variance power.
        covariance: The covariance of its parameters, on the scale where each one's range is the whole line.
        normal_change: A normal draw with that covariance.
        tempered_change: The same draw, after parameters near an end of their range have been reined in. The result
            differs from it only in the dispersion.
    """
    power_names = [name for name in traits(glm.spec.family).variance_parameters if name in glm.free_constant_names]
    if not power_names or not glm.has_free_dispersion:
        return tempered_change

    # The vector has the coefficients of μ, and then those of each other parameter.
    _, *other_indices = split_by_sizes(np.arange(normal_change.size), glm.maps)
    indices_by_name = dict(zip(glm.other_predictors, other_indices, strict=True))
    dispersion_indices = indices_by_name["dispersion"]

    change = tempered_change.copy()
    for name in power_names:
        (power_index,) = indices_by_name[name]
        unit_vector = np.zeros(normal_change.size)
        unit_vector[power_index] = 1
        covariances_with_power = covariance.times(unit_vector)
        power_variance = covariances_with_power[power_index]
        if not power_variance > 0:
            continue

        # The change that would give the drawn power, if the scale of the draws were straight.
        power_range = glm.spec.family.parameters[name]
        fitted_power = glm.parameters[name]
        drawn_power = from_free(power_range, to_free(power_range, fitted_power) + tempered_change[power_index])
        linearised_change = (drawn_power - fitted_power) / from_free_derivative(power_range, fitted_power)

        regression_slopes = covariances_with_power[dispersion_indices] / power_variance
        correction = regression_slopes * (linearised_change - normal_change[power_index])
        change[dispersion_indices] = normal_change[dispersion_indices] + correction
    return change


def count_raised_means(book: Book, stack: Stack, covariance: Covariance, block: Block) -> Array:
    """Return, for each margin, the number of rows whose mean rises by over 10% if the dispersion φ is drawn at random.

    A lognormal's mean is its median times exp(φ/2), which is convex in log φ. So under parameter risk its simulated
    mean is too high, and the counts serve a warning of that. Each row's mean is averaged over a normal log φ with its
    standard error, while μ stays fixed. That average is compared with the fitted mean.

    Only a GLM of a transformed response is checked, and only if it estimates φ and is not truncated. Any other adds 0.
    A cost that depends on a count of claims is checked at a typical count.

    Args:
        book: The fitted model, with the options of the prediction.
        stack: All its fitted parameters.
        covariance: The covariance of their vector.
        block: The policies that are simulated.
    """
    counts = np.zeros(len(book.margins), int)
    for margin, glm, span in stack.spans():
        if traits(glm.spec.named_family).transform is None or not glm.has_free_dispersion or glm.spec.is_truncated:
            continue
        rows = glm.new_rows(book.distribution(block).margins.usual_claim_block(margin))
        standard_errors = _log_dispersion_standard_errors(glm, covariance.take(span), rows, block.n_rows)
        average_means = _mean_over_dispersions(glm, rows, standard_errors)
        fitted_means = glm.distribution(rows).mean()
        counts[margin] += np.count_nonzero(average_means > _MAX_MEAN_RATIO * fitted_means)
    return counts


def _log_dispersion_standard_errors(glm: Glm, covariance: Covariance, rows: GlmRows, n_rows: int) -> Array:
    """Return the standard error of log φ on each row, from the `covariance` of all the GLM's parameters."""
    # The predictor of μ comes first, and then those of the other parameters.
    predictor_index = 1 + list(glm.other_predictors).index("dispersion")
    predictor = glm.predictors[predictor_index]
    coefficient_indices = split_by_sizes(np.arange(glm.vector.size), glm.maps)[predictor_index]
    design = sparse_model_matrix(predictor.pieces(rows.block), predictor.maps, n_rows)
    return np.sqrt(covariance.take(coefficient_indices).variances(design))


def _mean_over_dispersions(glm: Glm, rows: GlmRows, standard_errors: Array) -> Array:
    """Return each row's mean, averaged by Gauss–Hermite quadrature over a normal log φ with these standard errors."""
    parameters = glm.parameters_on(rows)
    mu = glm.mu(rows)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_N_NODES)

    means = []
    for node in nodes:
        dispersion = parameters["dispersion"] * np.exp(node * standard_errors)
        distribution = glm.distribution_at(rows, mu, parameters | {"dispersion": dispersion}, partial(glm.eta, rows))
        means.append(distribution.mean())
    return np.average(means, axis=0, weights=weights)


def findings_on_raised_means(names: Sequence[str], n_rows_by_margin: Array) -> list[Finding]:
    """Return a finding for each named margin that has rows whose mean an uncertain dispersion raises by over 10%."""
    findings = []
    for name, n_rows in zip(names, n_rows_by_margin, strict=True):
        if not n_rows:
            continue
        text = (
            f"Margin {name!r}: in {counted(n_rows, 'row')} the dispersion is so uncertain that parameter_risk raises "
            "the mean by more than 10%, and perhaps by far more. Their simulated mean and TVaR are unstable. The VaR "
            "and capped terms are not affected. Pool thin levels in the dispersion's formula, or use family='gamma'."
        )
        findings.append(Finding(FindingKind.OTHER, text))
    return findings
