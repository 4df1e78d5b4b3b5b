"""Are the fitted means plausible? Five ways in which they can be far out while the spread around them looks right."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import special

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.distributions.univariate.truncated import Truncated
from mglm.errors import counted
from mglm.estimation.inference.adequacy import LEVEL, capping
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The share of a premium, or of the rows, that matters.
_MUCH = 0.05
# Where a smaller share of all losses exceeds the threshold, the rest of their law is a guess.
_LITTLE_SEEN = 0.01


def missing_zeros(glm: Glm, data: PreparedData, blank: float) -> list[Finding]:
    """Where rows were left out: a fit to claims alone, by a family that has zeros, has means that are too high.

    `blank` counts the rows that a missing value took out.
    """
    spec = glm.spec
    if not traits(spec.family).has_atoms or spec.family.support.low != 0 or spec.is_truncated:
        return []
    if data.glimpse is not None and not spec.rows(data.glimpse).y.all():
        return []

    def counts(block: Block) -> Array:
        rows = spec.rows(block)
        if not rows.y.all():
            return np.array([1.0, 0.0, 0.0])
        chance = np.exp(glm.distribution(rows).logpdf(np.zeros(rows.y.size)))
        return np.array([0.0, weighted_sum(chance, rows.block.count), rows.block.total])

    found, expected, total = data.source.reduce(counts)
    # A Tweedie that sees no zero takes a power that expects none, so there the blanks have to tell.
    if found or max(expected, blank * spec.family.zero_mass) < max(-np.log(LEVEL), _MUCH * total):
        return []
    text = (
        f"No response is zero, though the {spec.family.name} family is for data with zeros. If the rows left out "
        "are those without a claim, the means are too high: put them back, with zero for a missing cost."
    )
    return [Finding(Kind.MISFIT, text)]


def unbalanced(glm: Glm, data: PreparedData, by_term: Mapping[str, Array]) -> list[Finding]:
    """A lognormal's mean rests on its shape, and so can miss the data's however well the logs are fitted."""
    spec = glm.spec
    if not spec.has_deviance or traits(spec.family).transform is None:
        return []
    if any(abs(fitted.sum() / observed.sum() - 1) <= _MUCH for _, observed, fitted in by_term.values()):
        return []
    (observed, fitted, variance, precision, slope, rows), largest = data.source.reduce(partial(_totals, glm))
    # The fitted total follows the observed one, at least as far as the intercept and the dispersion carry it.
    followed = (glm.design.constant is not None) * fitted**2 / precision + len(glm.others) * 2 * slope**2 / rows
    noise = -special.ndtri(LEVEL) * np.sqrt(max(variance - followed, 0.05 * variance))
    # The total is skewed upwards, mostly by its largest claim.
    if abs(fitted / observed - 1) <= _MUCH or -noise <= observed - fitted <= noise + max(largest):
        return []
    text = (
        f"The {spec.family.name} family's means add up to {fitted / observed:.2f} times the observed total, so "
        f"premiums and simulated risk are too {'high' if fitted > observed else 'low'}. Use family='gamma', whose "
        f"means follow the data's. If that warns of its variance or its tail, "
        f"try 'gb2' or 'spliced(threshold=…)', or {capping(spec)}."
    )
    return [Finding(Kind.MISFIT, text)]


def shrunk_total(glm: Glm, by_term: Mapping[str, Array]) -> list[Finding]:
    """Credibility shrinks on the scale of the link, where a level that is far above the others loses most."""
    spec, term = glm.spec, next((term for term in glm.design.terms if term.learning == "credibility"), None)
    if term is None or not (spec.has_deviance and spec.link.multiplicative):
        return []
    _, observed, fitted = by_term[term.text].sum(axis=1)
    if observed <= 0 or abs(fitted / observed - 1) <= 2 * _MUCH:
        return []
    text = (
        f"Under credibility the means add up to {fitted / observed:.2f} times the observed total, so premiums and "
        f"simulated risk are too {'high' if fitted > observed else 'low'}. Divide prices by that, or {capping(spec)}."
    )
    return [Finding(Kind.MISFIT, text)]


def _totals(glm: Glm, block: Block) -> tuple[Array, list[float]]:
    rows = glm.spec.rows(block)
    law, weights = glm.distribution(rows).whole, np.ones(rows.y.size) if rows.weights is None else rows.weights
    y, mean, spread = weights * rows.y, weights * law.mean(), law.parameters["dispersion"] * np.ones(rows.y.size)
    terms = (y, mean, weights**2 * law.variance(), 1 / spread, mean * spread / 2, np.ones(y.size))
    return np.array([weighted_sum(term, rows.block.count) for term in terms]), [float((y - mean).max(initial=0))]


def mostly_unseen(glm: Glm, data: PreparedData) -> list[Finding]:
    """A family can follow a tail well by putting nearly all its mass below the threshold, where there are no data."""
    if glm.spec.truncated is None or traits(glm.spec.family).has_atoms:
        return []

    def sums(block: Block) -> Array:
        law = glm.distribution(rows := glm.spec.rows(block))
        assert isinstance(law, Truncated)
        return np.array([weighted_sum(law.log_kept, rows.block.count), rows.block.total])

    log_shares, total = data.source.reduce(sums) if data.glimpse is None else sums(data.glimpse)
    if not (total and (share := np.exp(log_shares / total)) < _LITTLE_SEEN):
        return []
    text = (
        f"The fit implies that only {share:.2g} of all losses exceed their threshold. Unless that is so, its means and "
        "draws for a lower threshold are far too low; those above the data's own thresholds do not depend on it."
    )
    return [Finding(Kind.MISFIT, text)]


def impossible_outcomes(glm: Glm, data: PreparedData, n_obs: float, pearson: float) -> list[Finding]:
    """A yes or a no has no spread to misfit, but one row that the fit all but rules out can pull all of it."""
    # Each such row adds one over its chance to Pearson's statistic, so most fits need no pass.
    if not (glm.spec.is_yes_or_no and pearson * LEVEL > 1):
        return []

    def count(block: Block) -> float:
        rows = glm.spec.rows(block)
        return weighted_sum(1.0 * (glm.distribution(rows).logpdf(rows.y) < 2 * np.log(LEVEL / n_obs)), rows.block.count)

    if not (found := data.source.reduce(count)):
        return []
    text = (
        f"The fit all but rules out the outcome of {counted(found, 'row')}, as it would a vast exposure without a "
        "claim. Such a row can move every premium: find it with residuals(), and correct it or leave it out."
    )
    return [Finding(Kind.MISFIT, text)]
