"""Do the fitted means add up to the observed total of the fit's own rows?

Only a canonical link with an intercept makes sure that they do. A gap is reported if it is over 10%, and if the
chance of a few large claims cannot explain it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.copulas.independence import Independence
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.margins import Margins
from mglm.distributions.model.censoring import completed, mean_beyond, unrecorded
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import Roles, on_count
from mglm.distributions.model.rows import GlmSpec, Rows
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.distributions.univariate.compound import Compound
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.truncated import Truncated
from mglm.errors import MglmError
from mglm.estimation.inference.adequacy import LEVEL, capping
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.findings import Finding, Kind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.special import product, weighted_sum

# The share of the observed total by which premiums may miss it.
FAR_OFF = 0.10
# Where a sample of the rows shows a smaller gap than this, the other rows are not looked at.
_NEAR = 0.04
# The gap, in standard errors of the capped total, that is beyond the luck of a heavy tail. A fitted total follows the
# observed one, so a gap varies far less than that total does.
_BEYOND_LUCK = 2.5
# With at least so many claims, a mean of this many times the observed one lies mostly beyond anything that was seen.
_ENOUGH_CLAIMS = 100
_MOSTLY_UNSEEN = 3.0
# The share of the means that lies above a cap is integrated on at most about so many rows of a block.
_ROWS_TO_INTEGRATE = 500


class _Totals(NamedTuple):
    """`positive_squares` adds up the squared positive residuals. `largest` has each block's two largest amounts."""

    observed: float
    fitted: float
    positive_squares: float
    claims: float
    negatives: int
    largest: list[float]

    @classmethod
    def of(cls, responses: Array, means: Array, claims: Array, rows: Rows) -> "_Totals":
        repeats = rows.block.count
        mass = product(rows.weights, repeats)
        excess = np.asarray(product(np.maximum(responses - means, 0), rows.weights))
        top = responses if responses.size <= 2 else np.partition(responses, -2)[-2:]
        return cls(
            observed=weighted_sum(responses, mass),
            fitted=weighted_sum(means, mass),
            positive_squares=weighted_sum(excess**2, repeats),
            claims=weighted_sum(claims, repeats),
            negatives=int(np.count_nonzero(responses < 0)),
            largest=top.tolist(),
        )

    def differ_by(self, share: float) -> bool:
        """Return whether the fitted total misses the observed one by more than this share of it.

        A total of gains and losses may be near zero, so a share of it means nothing. An infinite mean has a warning of
        its own.
        """
        if self.negatives or not (0 < self.observed < np.inf and np.isfinite(self.fitted)):
            return False
        return abs(self.fitted / self.observed - 1) > share

    @property
    def gap_exceeds_noise(self) -> bool:
        """Return whether the gap between the totals is more than the noise of the observed one, by a rule of thumb.

        The noise is a relative standard error from the positive residuals, and at least that of so many exponential
        claims. If it is 10%, a gap of one error counts. If it is 20%, the gap must be eight errors: this cube keeps
        false alarms on 30 rows to a few per cent for an inverse Gaussian, whose means are the least stable.
        """
        relative_error = max(np.sqrt(self.positive_squares) / self.observed, 1 / np.sqrt(max(self.claims, 1)))
        ratio = max(self.fitted / self.observed, 1e-300)
        # A total can be only 100% too low, so that side is measured on the log scale, which has no such limit.
        gap = ratio - 1 if ratio > 1 else -np.log(ratio)
        return bool(gap / relative_error > max(relative_error / FAR_OFF, 1) ** 3)

    def described(self) -> str:
        ratio = self.fitted / self.observed
        direction = "high" if ratio > 1 else "low"
        return (
            f"add up to {ratio:.2f} times the observed total of the rows of the fit, so premiums and simulated risk "
            f"are too {direction}"
        )


def _mean_rests_on_shape(spec: GlmSpec) -> bool:
    """Return whether the family's mean comes from the shape of a tail, and is not fitted to the amounts themselves."""
    family = traits(spec.named_family)
    return not spec.family.discrete and (family.transform is not None or not family.has_variance)


def findings_on_total(fit: GlmFit, data: PreparedData) -> list[Finding]:
    """Return a finding if the GLM's means miss the total of its rows by over 10%, and by more than chance."""
    glm = fit.predictive
    try:
        if _is_clearly_near(fit, data):
            return []
        totals = data.source.reduce(partial(_totals, glm))
        if not totals.differ_by(FAR_OFF):
            return []
        by_shape = _mean_rests_on_shape(glm.spec)
        if not (_gap_is_not_the_tail(glm, data, totals) if by_shape else totals.gap_exceeds_noise):
            return []
    except MglmError:
        # A plugin's mean may not exist. Predicting says so, and the fit does not need it.
        return []
    text = f"The {glm.spec.family.name} family's means {totals.described()}. {_remedy(glm)}"
    return [Finding(Kind.MISFIT, text)]


def _is_clearly_near(fit: GlmFit, data: PreparedData) -> bool:
    """Return whether sums that are at hand, or a sample of the rows, make a pass over all rows needless."""
    spec = fit.glm.spec
    if fit.totals and spec.censored is None:
        _, observed, fitted = next(iter(fit.totals.values())).sum(axis=1)
        return bool(abs(fitted - observed) <= FAR_OFF * observed)
    if spec.has_deviance or data.glimpse is None:
        return False
    # These means may each take an integral.
    sample = _totals(fit.predictive, data.glimpse)
    return sample.observed > 0 and not sample.differ_by(_NEAR)


def _totals(glm: Glm, block: Block) -> _Totals:
    rows = glm.spec.rows(block)
    return _Totals.of(completed(glm, rows), glm.distribution(rows).mean(), _least_claims(glm.spec, rows), rows)


def _least_claims(spec: GlmSpec, rows: Rows) -> Array:
    """Return the number of claims that each row has at least."""
    if spec.family.discrete and spec.family.has_likelihood:
        return rows.y
    if rows.exposure is not None and spec.family.has_likelihood and not spec.family.zero_mass:
        return np.maximum(rows.exposure, 1)
    return (rows.y > 0).astype(float)


def _gap_is_not_the_tail(glm: Glm, data: PreparedData, totals: _Totals) -> bool:
    """Return whether the gap is more than the luck of a heavy tail.

    Most samples from such a tail lack its largest claims, and a few have one. So both sides are capped at the second
    largest response, and must still differ. It is also enough that the fit expects many claims above the largest one,
    or that two thirds of its total lie in claims that have not been seen.
    """
    if totals.claims >= _ENOUGH_CLAIMS and totals.fitted > _MOSTLY_UNSEEN * totals.observed:
        return True
    cap, largest = np.sort([0.0, *totals.largest])[-2:]
    gap, squares, expected_above, censored = data.source.reduce(partial(_capped_sums, glm, cap, largest))
    if totals.fitted > totals.observed and not censored and expected_above > -np.log(LEVEL):
        return True
    direction = np.sign(totals.observed - totals.fitted)
    return bool(direction * gap > _BEYOND_LUCK * np.sqrt(squares))


def _capped_sums(glm: Glm, cap: float, largest: float, block: Block) -> Array:
    """Return the capped residuals' sum and sum of squares, the rows expected above `largest`, and those censored."""
    rows = glm.spec.rows(block)
    if not rows.y.size:
        return np.zeros(4)
    distribution = glm.distribution(rows)
    sample = distribution.take(np.arange(0, rows.y.size, max(rows.y.size // _ROWS_TO_INTEGRATE, 1)))
    share_above = _stop_loss(sample, cap).sum() / sample.mean().sum()
    capped = np.minimum(rows.y, cap)
    censored = np.zeros(rows.y.size, bool) if rows.censored is None else rows.censored
    if (below_cap := np.flatnonzero(censored & (rows.y < cap))).size:
        beyond = Truncated.above(distribution.take(below_cap).whole, rows.y[below_cap])
        capped[below_cap] = beyond.mean() - _stop_loss(beyond, cap)
    residuals = np.asarray(product(capped - (1 - share_above) * distribution.mean(), rows.weights))
    chances = distribution.sf(np.full(rows.y.size, largest))
    return np.array([weighted_sum(x, rows.block.count) for x in (residuals, residuals**2, chances, 1.0 * censored)])


def _stop_loss(distribution: GlmDistribution, cap: float) -> Array:
    """Return E[max(Y − cap, 0)] for each row."""
    limits = np.full(distribution.size, cap)
    if isinstance(distribution, Truncated):
        limits = np.maximum(limits, distribution.threshold)
    return np.nan_to_num(distribution.sf(limits) * (mean_beyond(distribution, limits) - cap))


def _remedy(glm: Glm) -> str:
    spec = glm.spec
    if glm.design.constant is None or spec.constraints is not None:
        return "Give the formula an intercept that is free to move."
    if spec.estimator in ("cfe", "os-cfe"):
        return "Use estimator='auto', which weighs thin cells less."
    if spec.role == "occurrence" and spec.per_claim is None:
        return "Look for a missing term, and for rows with a large exposure and no claim. Or fit a count and its cost."
    if spec.named_family.exposure_law == "trials":
        return "Look for a missing term, or use the logit link, under which the totals agree."
    if spec.family.discrete or spec.named_family.zero_mass or not spec.family.has_likelihood:
        balanced = "poisson" if spec.family.discrete and not spec.is_truncated else "quasipoisson"
        return (
            "Look for a missing term, and for a few rows with a large exposure or an extreme covariate. With "
            f"family={balanced!r} and the log link, the totals agree."
        )
    if traits(spec.named_family).power == 2 and spec.link.multiplicative:
        return f"Look for a missing term or an extreme covariate, or {capping(spec)}."
    return (
        "Use family='gamma' with the log link, whose means follow the data more closely. If that warns too, look for "
        f"a missing term or an extreme covariate, or {capping(spec)}."
    )


@dataclass(frozen=True, eq=False)
class Premium:
    """A mean that is a product: of a count and its cost, or of the two parts of one margin.

    The response is the last in the `model`, and `specs` are those of all the GLMs behind it.
    """

    model: JointModel
    specs: Sequence[GlmSpec]

    @classmethod
    def of(cls, margins: Sequence[Sequence[GlmFit]]) -> "Premium":
        """Return the premium from the fits of one margin, or from those of a count and then of its cost."""
        first = margins[0][0]
        marginals = []
        for fits in margins:
            # Only the first GLM was fitted to all the rows. To the others, some rows are new.
            glms = (fit.predictive if fit is first else fit.predictive.for_new_rows() for fit in fits)
            marginals.append(Marginal(tuple(glms)))
        roles = Roles({1: 0}, (0, 1)) if len(margins) == 2 else Roles({}, (0,))
        model = JointModel(Stack(tuple(marginals), roles.joined, Independence(), ()), roles)
        return cls(model, [fit.glm.spec for fits in margins for fit in fits])

    @property
    def severity(self) -> Glm:
        return self.model.marginals[-1].main

    def rows(self, block: Block) -> Rows:
        """Return the rows that the frequency was fitted to."""
        return self.model.marginals[0].observed_rows(block)

    def factors(self, block: Block) -> tuple[Array, Array]:
        """Return each row's mean number of claims, and the mean amount of one."""
        distribution = Margins(self.model, block)[len(self.model.marginals) - 1]
        if isinstance(distribution, Compound):
            return distribution.mean_count, distribution.sizes.only_claim.mean()
        assert isinstance(distribution, Hurdle)
        return distribution.claim_chance, distribution.positive.mean()


def premiums(fits: Mapping[GlmSpec, GlmFit]) -> Iterator[Premium]:
    """Yield each two-part margin, and each cost whose exposure is a count that is fitted beside it."""

    def fits_of(response: Variable | None) -> list[GlmFit]:
        return [fit for spec, fit in fits.items() if spec.response == response]

    for spec, fit in fits.items():
        if spec.role == "amount" and len(both_parts := fits_of(spec.response)) == 2:
            yield Premium.of([both_parts])
        # With the count in a formula, a premium is a sum over all counts, and no product.
        elif spec.role == "whole" and fits_of(spec.exposure) and not on_count(spec):
            yield Premium.of([fits_of(spec.exposure), [fit]])


def findings_on_premium(premium: Premium, data: PreparedData) -> list[Finding]:
    """Return a finding if frequency times severity misses the total, though each may match its own rows.

    That happens where the severity has a term that also moves the frequency, whose formula lacks it.
    """
    try:
        if data.glimpse is not None and _average_claim_is_near(premium, data, data.glimpse):
            return []
        totals, given_counts = data.source.reduce(partial(_premium_totals, premium))
    except MglmError:
        # Some rows have no premium, as where the severity has not seen their level. Predicting says so.
        return []
    if not totals.differ_by(FAR_OFF):
        return []
    if _mean_rests_on_shape(premium.severity.spec):
        # The luck of the tail is in the severity's own gap. What is left is the mix of the claims.
        is_real = given_counts.differ_by(FAR_OFF / 2) and given_counts.gap_exceeds_noise
    else:
        is_real = totals.gap_exceeds_noise
    if not is_real:
        return []
    text = (
        f"The premiums, which are frequency times severity, {totals.described()}. Give the frequency every term that "
        "the severity has, and check the severity's family with actual_vs_expected()."
    )
    return [Finding(Kind.MISFIT, text)]


def _average_claim_is_near(premium: Premium, data: PreparedData, sample: Block) -> bool:
    """Return whether the mean claim that the fit expects of a sample's rows is near that of all observed claims."""
    spec = premium.severity.spec

    def amounts_and_claims(block: Block) -> Array:
        rows = spec.rows(block)
        claims = rows.exposure if spec.role == "whole" and rows.exposure is not None else np.ones(rows.y.size)
        return np.array([weighted_sum(rows.y, rows.block.count), weighted_sum(claims, rows.block.count)])

    amounts, claims = data.source.reduce(amounts_and_claims)
    block = premium.rows(sample).block
    frequency, severity = premium.factors(block)
    expected_amounts = weighted_sum(frequency * severity, block.count)
    expected_claims = weighted_sum(frequency, block.count)
    return bool(abs(expected_amounts * claims - amounts * expected_claims) < _NEAR * amounts * expected_claims)


def _premium_totals(premium: Premium, whole: Block) -> tuple[_Totals, _Totals]:
    """Return the premiums' totals against the amounts, and against the mean amounts given the observed counts."""
    spec = premium.severity.spec
    rows = premium.rows(whole)
    block = rows.block
    frequency, severity = premium.factors(block)
    claims = rows.y if spec.role == "amount" or spec.exposure is None else np.asarray(block.columns[spec.exposure.key])
    given_counts = claims * severity
    recorded = np.asarray(block.columns[spec.response.key])
    amounts = np.where(np.isnan(recorded), given_counts, recorded)
    if spec.censored is not None:
        amounts += unrecorded(premium.severity, block)
    means = frequency * severity
    return (
        _Totals.of(amounts, means, claims, rows),
        _Totals.of(given_counts, means, claims, rows),
    )


def after_joint_fit(
    two_stage: Sequence[MarginResult], joint: Sequence[MarginResult], data: PreparedData
) -> tuple[MarginResult, ...]:
    """Return the joint fit's margins, with a finding for each total that the copula has pulled far off."""
    margins = []
    for before, after in zip(two_stage, joint, strict=True):
        fits = []
        for first_fit, fit in zip(before.fits, after.fits, strict=True):
            if findings_on_total(fit, data) and not findings_on_total(first_fit, data):
                totals = data.source.reduce(partial(_totals, fit.predictive))
                text = (
                    f"Under the joint fit, the means {totals.described()}. A wrong copula or family moves the means of "
                    "a joint fit. Use method='ifm', under which the copula moves no mean."
                )
                fit = replace(fit, findings=(*fit.findings, Finding(Kind.MISFIT, text)))
            fits.append(fit)
        margins.append(replace(after, fits=tuple(fits)))
    return tuple(margins)
