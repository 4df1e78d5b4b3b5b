"""Parameter risk in a dispersion, where a normal draw of its log is not enough."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mglm.base.interval import free_slope, from_free, to_free
from mglm.data.block import Block
from mglm.design.products import model_rows
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.engine.predictor import split
from mglm.errors import counted
from mglm.estimation.book import Book
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# A mean that rises by this factor is worth a warning, as a fitted total that is so far off is.
_RAISED = 1.1
# Gauss–Hermite nodes. Five reach 2.9 standard errors, which is about as far as a few hundred draws do.
_NODES = 5


def along_power(glm: Glm, covariance: Covariance, normal: Array, tempered: Array) -> Array:
    """Return the tempered change in the GLM's vector, with a dispersion that follows the variance power.

    The data fix a Tweedie's variance φμᵖ, so log φ falls by log μ for each unit that p rises. That is a straight line
    in p, but p is drawn on a scale that bends. Off the line, large amounts would get a variance that is wrong by any
    factor. So log φ takes its `normal` draw, moved by its regression on the change that p really has.
    """
    power_names = [name for name in traits(glm.spec.family).variance_parameters if name in glm.constants]
    if not power_names or not glm.has_free_dispersion:
        return tempered
    places = dict(zip(glm.others, split(np.arange(normal.size), glm.maps)[1:], strict=True))
    of_dispersion = places["dispersion"]
    change = tempered.copy()
    for name in power_names:
        (of_power,) = places[name]
        covariances = covariance.times(1.0 * (np.arange(normal.size) == of_power))
        if not covariances[of_power] > 0:
            continue
        interval = glm.spec.family.parameters[name]
        fitted_power = glm.parameters[name]
        drawn_power = from_free(interval, to_free(interval, fitted_power) + tempered[of_power])
        straight_change = (drawn_power - fitted_power) / free_slope(interval, fitted_power)
        slopes = covariances[of_dispersion] / covariances[of_power]
        change[of_dispersion] = normal[of_dispersion] + slopes * (straight_change - normal[of_power])
    return change


def rows_with_raised_means(book: Book, stack: Stack, covariance: Covariance, block: Block) -> Array:
    """Return, for each margin, the number of rows whose mean its uncertain dispersion raises by over 10%.

    Only a transformed response, such as the lognormal, has a mean that grows so fast with its dispersion.
    """
    counts = np.zeros(len(book.margins), int)
    for margin, glm, span in stack.spans():
        if traits(glm.spec.family).transform is None or not glm.has_free_dispersion or glm.spec.is_truncated:
            continue
        rows = glm.new_rows(book.distribution(block).margins.usual_claim_block(margin))
        number = 1 + list(glm.others).index("dispersion")
        predictor = glm.predictors[number]
        of_dispersion = covariance.take(span).take(split(np.arange(glm.vector.size), glm.maps)[number])
        design = model_rows(predictor.pieces(rows.block), predictor.maps, block.size)
        log_errors = np.sqrt(of_dispersion.variances(design))

        parameters = glm.parameters_on(rows)
        mu = glm.mu(rows)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        means = []
        for node in nodes:
            drawn = parameters | {"dispersion": parameters["dispersion"] * np.exp(node * log_errors)}
            means.append(glm.distribution_at(rows, mu, drawn, partial(glm.eta, rows)).mean())
        average = np.average(means, axis=0, weights=weights)
        counts[margin] += np.count_nonzero(average > _RAISED * glm.distribution(rows).mean())
    return counts


def findings_on_raised_means(names: Sequence[str], rows: Array) -> list[Finding]:
    """Return a finding for each margin that has such rows."""
    return [
        Finding(
            Kind.OTHER,
            f"Margin {name!r}: in {counted(count, 'row')} the dispersion is so uncertain that parameter_risk raises "
            "the mean by more than 10%, and perhaps by far more. Their simulated mean and TVaR are unstable. The VaR "
            "and capped terms are not affected. Pool thin levels in the dispersion's formula, or use family='gamma'.",
        )
        for name, count in zip(names, rows, strict=True)
        if count
    ]
