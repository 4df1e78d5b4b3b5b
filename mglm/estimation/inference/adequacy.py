"""Does the family fit? Its variance and its upper tail, against those of the data.

A gap is reported only if it is both large enough to change a decision, and too large for chance. Pearson's statistic
cannot say the second, since one claim on a day's exposure can double it. Two tests that hold for any family do.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily, fixed, has_dispersion
from mglm.base.interval import POSITIVE
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import GlmSpec, Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Parametric, prior_weights
from mglm.findings import Finding, Kind
from mglm.formula.syntax import Call, written
from mglm.numerics import Array
from mglm.numerics.special import product, weighted_sum

# A quarter more variance is 12% more capital above the mean.
_MUCH_VARIANCE = 1.25
# The chances with which a row should lie beyond its own quantiles.
_CHANCES = 10.0 ** -np.array([2, 3, 4, 5, 7, 9])
# The excess share of rows that matters at each: twice the family's at 1%, and three times at 0.1%.
_MUCH_TAIL = np.maximum(_CHANCES, 0.002)
# The level of each test, so that all of them together stay well under 1%.
LEVEL = 5e-4
# Fewer rows than this say too little about the tail to spare a look at all of them.
_LEAST_GLIMPSE = 2000
_PER_CLAIM = "per_claim with family='gb2' or 'spliced(threshold=…)' if the exposure is a count of claims"
# By the variance's power: what to try for a plain response, and for a total over exposure.
_HEAVIER_BY_POWER: dict[float | None, tuple[str, str]] = {
    0: ("family='lognormal', if the amounts are positive", "family='gamma' or 'tweedie', if no amount is negative"),
    1: ("family='negative_binomial'", "family='negative_binomial'"),
    2: ("family='lognormal', 'gb2' or 'spliced(threshold=…)'", f"family='inverse_gaussian', or {_PER_CLAIM}"),
    3: ("family='lognormal', 'gb2' or 'spliced(threshold=…)'", _PER_CLAIM),
}

# By the number of its parameters: families for positive amounts that have more.
_FOR_AMOUNTS = dict.fromkeys((0, 1, 2), "family='gb2' or 'spliced(threshold=…)'") | {3: "family='spliced(threshold=…)'"}


class _Sums(NamedTuple):
    """With r² the squared Pearson residual: `squares` is Σ r² and `allowed` its mean. Where claims are rare,
    each is weighted by its variance, lest the shortest exposures rule them.

    `excess` and `noise` are Σ a(r² − 1) and Σ a²(r² − 1)². `beyond` counts rows past each of `_CHANCES`.
    """

    rows: float
    heaviest: list[float]
    beyond: Array
    squares: float = 0.0
    allowed: float = 0.0
    excess: float = 0.0
    noise: float = 0.0

    @property
    def ratio(self) -> float:
        return self.squares / self.allowed if self.allowed else np.nan

    @property
    def tail_gaps(self) -> Array:
        """1 is just enough to matter."""
        return (self.beyond / self.rows - _CHANCES) / _MUCH_TAIL

    @property
    def tail_is_significant(self) -> Array:
        """By the Poisson bound on a count of rare events. No row counts for more than its repeats."""
        unit = max(self.heaviest)
        return special.gammainc(np.maximum(self.beyond / unit, 1e-9), _CHANCES * self.rows / unit) < LEVEL

    @property
    def is_significant(self) -> bool:
        """Many large residuals show in a self-normalised sum, which no single one can move; a few, in the tail."""
        return bool(self.excess > -special.ndtri(LEVEL) * np.sqrt(self.noise) or self.tail_is_significant.any())


def misfits(
    glm: Glm, data: PreparedData, n_obs: float, residual_df: float, ratio: float | None, robust: bool
) -> list[Finding]:
    """`ratio` is the residuals' variance over the family's, if the fit has it from all rows already."""
    spec = glm.spec
    if residual_df < 1 or spec.is_yes_or_no:
        return []
    if has_dispersion(spec.family) and "dispersion" in glm.estimated:
        # Maximum likelihood makes no allowance for the coefficients, which in a small sample is no fault of the family.
        unbiased = glm.parameters["dispersion"] * n_obs / residual_df
        glm = replace(glm, parameters={**glm.parameters, "dispersion": unbiased})
        ratio = None if ratio is None else ratio * residual_df / n_obs
    sums = _sums(glm, data.glimpse) if data.glimpse is not None else None
    if sums is None or not _settles(sums, ratio):
        sums = data.source.reduce(partial(_sums, glm, only_tail=ratio is not None and ratio <= _MUCH_VARIANCE))
    gap = _gap(sums, sums.ratio if ratio is None else ratio)
    if not gap:
        return []
    harm, remedy = "Simulated risk is", _remedy(spec)
    if not (spec.is_scaled or robust):
        harm, remedy = "Simulated risk and standard errors are", f"{remedy} Fitting with cluster=True mends the errors."
    text = f"The {spec.family.name} family understates {gap}. {harm} too low, and copulas compare wrongly. {remedy}"
    return [Finding(Kind.MISFIT, text)]


def _settles(glimpse: _Sums, ratio: float | None) -> bool:
    """Whether a part of the rows shows that nothing is wrong, or confirms what all of them have shown."""
    if ratio is not None and ratio > _MUCH_VARIANCE:
        return glimpse.rows > 0 and glimpse.is_significant
    enough = glimpse.rows >= _LEAST_GLIMPSE * max(glimpse.heaviest) > 0
    return enough and glimpse.tail_gaps.max() < 0.5 and not (ratio is None and glimpse.ratio > _MUCH_VARIANCE)


def _gap(sums: _Sums, ratio: float) -> str:
    if ratio > _MUCH_VARIANCE and sums.is_significant:
        return f"the variance: that of the residuals is {ratio:,.{1 if ratio < 10 else 0}f} times its own"
    if (levels := np.flatnonzero((sums.tail_gaps > 1) & sums.tail_is_significant)).size:
        chance, found = _CHANCES[levels[0]], sums.beyond[levels[0]] / sums.rows
        return f"the upper tail: what it expects of 1 row in {1 / chance:,.0f} happens to 1 in {1 / found:,.0f}"
    return ""


def _sums(glm: Glm, block: Block, only_tail: bool = False) -> _Sums:
    spec, rows = glm.spec, glm.spec.rows(block)
    law, weights = glm.distribution(rows), prior_weights(spec.family, rows)
    repeats = product(rows.block.count, weights)
    total = rows.y.size if repeats is None else float(repeats.sum())
    heaviest = [1.0 if weights is None else float(weights.max(initial=0))]
    if not spec.has_deviance:
        return _Sums(total, heaviest, _beyond(law, rows, np.arange(rows.y.size), repeats))
    assert isinstance(law, Parametric)
    if only_tail:
        claims = np.flatnonzero(rows.y > spec.family.support.low)
        return _Sums(total, heaviest, _beyond(law, rows, claims[_large(law.take(claims), rows.y[claims])], repeats))
    beyond = _beyond(law, rows, _large(law, rows.y), repeats)
    mean, variance = law.mean(), law.variance()
    squares = (rows.y - mean) ** 2
    pearson = squares / variance
    if traits(spec.family).has_atoms:
        # A row that expects few claims has a wild r², and counts for less.
        terms = (pearson - 1) / (1 + variance / (mean * mean))
        ratio = weighted_sum(squares, repeats), weighted_sum(variance, repeats)
    else:
        terms, ratio = pearson - 1, (weighted_sum(pearson, repeats), total)
    terms = np.asarray(product(terms, weights))
    count = rows.block.count
    return _Sums(total, heaviest, beyond, *ratio, weighted_sum(terms, count), weighted_sum(terms * terms, count))


def _large(law: Parametric, y: Array) -> Array:
    """The rows that may lie in the top 1% of their law: those two standard deviations up. A cdf is slow on all."""
    family = law.family
    assert isinstance(family, ExponentialFamily)
    if traits(family).transform is None:
        return np.flatnonzero(y - law.mean() > 2 * np.sqrt(law.variance()))
    return np.flatnonzero(traits(family).statistic(y) - law.mu > 2 * np.sqrt(law.parameters["dispersion"]))


def _beyond(law: GlmDistribution, rows: Rows, index: Array, repeats: Array | None) -> Array:
    """A count or a censored value is an interval of tail chances, and counts by its share of each tail."""
    law, y = law.take(index), rows.y[index]
    low = high = np.clip(law.sf(y), 0, 1)
    if law.is_discrete:
        high = low + np.exp(law.logpdf(y))
    elif law.has_atoms:
        high = np.where(y == 0, 1.0, low)
    if rows.censored is not None:
        low = np.where(rows.censored[index], 0.0, low)
    shares = np.where(high <= _CHANCES[:, None], 1.0, np.fmax((_CHANCES[:, None] - low) / (high - low), 0))
    return shares.sum(axis=1) if repeats is None else shares @ repeats[index]


def _remedy(spec: GlmSpec) -> str:
    """Names only what this margin's other arguments allow."""
    family = spec.family
    if "dispersion" in fixed(family) and not spec.is_truncated:
        return f"Leave the dispersion to be estimated, with family={family.name!r}."
    heavier = _heavier(spec)
    cap = capping(spec)
    if family.discrete:
        cap = f"look for a missing term or a few extreme rows, or {cap}"
    if traits(family).power == 1 and spec.by_variance and spec.role == "whole":
        cap += ". For the errors alone, family='quasipoisson' will do"
    return f"Try {heavier}. If that warns too, {cap}." if heavier else f"Try a heavier family from a plugin, or {cap}."


def _heavier(spec: GlmSpec) -> str:
    """A family with more in its tail that takes the same response, and the same exposure."""
    totals = spec.takes_exposure
    spec = spec.parts[-1]
    own = traits(spec.family)
    if own.is_binomial:
        return "family='negative_binomial', if successes are a small share of the trials"
    if spec.family.zero_mass and own.has_variance:
        if spec.exposure_is_count:
            return "family='inverse_gaussian' with occurrence='~ …'"
        return "family='lognormal' with occurrence='~ …', or 'gb2' likewise"
    if spec.family.discrete and own.power != 1:
        return "family='zero_inflated_negative_binomial'" * (set(spec.family.parameters) == {"inflation"})
    if spec.family.support == POSITIVE and (own.transform or not own.has_variance):
        return "" if totals else _FOR_AMOUNTS.get(len(spec.family.parameters), "")
    if own.power == 1 and spec.family.discrete and not spec.is_truncated:
        return "family='negative_binomial', or 'zero_inflated_negative_binomial' if zeros are too many"
    plain, for_totals = _HEAVIER_BY_POWER.get(own.power, ("", ""))
    return for_totals if totals else plain


def capping(spec: GlmSpec) -> str:
    response = spec.response.node
    if isinstance(response, Call) and response.function == "min":
        return "lower the cap"
    return f"cap the response, as in min({written(response)}, …), and price the excess apart"
