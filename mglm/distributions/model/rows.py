"""What a user asked for in one GLM, and the rows that it is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from mglm import registry
from mglm.base.contrast import Contrast
from mglm.base.family import Family, has_dispersion, is_scaled
from mglm.base.interval import holds_all
from mglm.base.link import Link
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.traits import traits
from mglm.errors import counted
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.special import product, weighted_sum

UNOBSERVED = "with the response not observed"


@dataclass(eq=False)
class Rows:
    """The rows of a block that one GLM uses. `index` says where they stand in it, unless they are all of it.

    `nil` counts the rows, repeats included, that have claims of which none was paid.
    """

    block: Block
    y: Array
    exposure: Array | None = None
    weights: Array | None = None
    offset: Array | None = None
    threshold: Array | None = None
    censored: Array | None = None
    index: Array | None = None
    idle: dict[str, float] = field(default_factory=dict)
    nil: float = 0.0

    @property
    def mass(self) -> Array | None:
        """Each row's weight in the estimating equations."""
        return product(self.exposure, self.weights, self.block.count)

    @property
    def precision(self) -> Array | None:
        """What a dispersion is divided by."""
        return product(self.exposure, self.weights)

    @property
    def rate(self) -> Array:
        """The response for one unit of exposure."""
        return self.y if self.exposure is None else self.y / self.exposure


class Size(NamedTuple):
    """A GLM's `rows`, repeats included, and the sum of their `weights`. `idle` counts the others, by reason.

    `offsets` are each block's least and greatest. `nil` of the rows have no paid claim, and say nothing of amounts.
    """

    rows: float
    weights: float
    idle: dict[str, float]
    offsets: list[float]
    nil: float = 0.0

    @classmethod
    def of(cls, rows: Rows) -> "Size":
        total = rows.block.total
        weights = total if rows.weights is None else weighted_sum(rows.weights, rows.block.count)
        return cls(
            total,
            weights,
            rows.idle,
            [rows.offset.min(), rows.offset.max()] if rows.offset is not None and total else [],
            rows.nil,
        )

    def unit(self, family: Family) -> float:
        """The log-likelihood that counts as 1 in a search, so that the scale of weights cannot end it too soon."""
        mean = 1.0 if has_dispersion(family) else self.weights / self.rows
        return mean / float(np.clip(mean, 1, 1e6))


@dataclass(frozen=True, eq=False)
class GlmSpec:
    """One GLM. A two-part margin has two, whose `role`s are the occurrence of a claim and its amount.

    `formula` is that of μ, and `formulas` are those of other parameters. With a count in `per_claim`, its rows are
    single claims. `exposure_is_count` says that its exposure is another margin's count of claims.

    A total over such a count does not show which claims were paid, so its two parts share one likelihood. They are one
    GLM that `has_nil_claims`, in which the occurrence is a parameter with a formula.
    """

    formula: Formula
    name: str
    response: Variable
    family: Family
    link: Link
    contrasts: Mapping[str | None, Contrast]
    exposure: Variable | None = None
    weights: Variable | None = None
    censored: Variable | None = None
    constraints: Array | None = None
    estimator: str = "auto"
    role: Literal["whole", "occurrence", "amount"] = "whole"
    truncated: Variable | None = None
    formulas: Mapping[str, Formula] = field(default_factory=dict)
    per_claim: Variable | None = None
    exposure_is_count: bool = False

    @classmethod
    def with_nil_claims(cls, occurrence: "GlmSpec", amount: "GlmSpec") -> "GlmSpec":
        """Return the one GLM that has these two `parts`."""
        formulas = {**amount.formulas, OCCURRENCE: occurrence.formula}
        return replace(amount, family=WithNilClaims(amount.family), formulas=formulas, role="whole")

    def two_parts(self, occurrence: Formula, estimator: str) -> tuple["GlmSpec", "GlmSpec"]:
        """Return a GLM with this formula and estimator for the chance of a positive amount, and one for that amount."""
        is_timed = self.exposure is not None and not self.exposure_is_count
        first = GlmSpec(
            occurrence,
            self.name,
            self.response,
            registry.family("binomial"),
            registry.link("cloglog" if is_timed else "logit"),
            self.contrasts,
            self.exposure,
            estimator=estimator,
            role="occurrence",
            per_claim=self.per_claim,
        )
        return first, replace(self, role="amount")

    @cached_property
    def parts(self) -> tuple["GlmSpec", ...]:
        """The GLM as users see it. With nil claims that is an occurrence and an amount, which are fitted as one."""
        if not self.has_nil_claims:
            return (self,)
        formulas = dict(self.formulas)
        occurrence = formulas.pop(OCCURRENCE)
        return replace(self, family=self.named_family, formulas=formulas).two_parts(occurrence, self.estimator)

    @property
    def has_nil_claims(self) -> bool:
        """Whether the response is a total over a count of claims, of which only some are paid."""
        return isinstance(self.family, WithNilClaims)

    @property
    def named_family(self) -> Family:
        """The family that the user named. With nil claims, it is that of a claim which is paid."""
        return self.family.paid if isinstance(self.family, WithNilClaims) else self.family

    @property
    def volume(self) -> Variable | None:
        """What a policy's response is a total over: its exposure, or its count of claims."""
        return self.per_claim or self.exposure

    @property
    def owner(self) -> str:
        return f"Margin {self.name!r}" + {"whole": "", "occurrence": " (occurrence)", "amount": " (amounts)"}[self.role]

    @property
    def part(self) -> str:
        """What tables and figures call this GLM within its margin. The only GLM of a margin has no such name."""
        return "" if self.role == "whole" else self.role

    @property
    def uses_exposure(self) -> bool:
        """Whether the exposure enters this GLM at all, be it as an offset."""
        return self.takes_exposure or (self.role == "occurrence" and self.exposure is not None)

    def heading(self, rows: int) -> str:
        """Return what stands before this GLM in the summary of its margin, if it was fitted to so many rows."""
        if self.role == "occurrence":
            return f"Occurrence {self.formula}: "
        return f"{counted(rows, 'positive count' if self.is_hurdle else 'amount')}: " if self.role == "amount" else ""

    def prefix(self, parameter: str = "") -> str:
        """What stands before the name of a term in the formula of μ, or of a parameter."""
        return "occurrence." if self.role == "occurrence" else f"{parameter}." * bool(parameter)

    @property
    def is_hurdle(self) -> bool:
        """The second part of a two-part count: a count given that it is not zero."""
        return self.role == "amount" and self.family.discrete

    @property
    def is_truncated(self) -> bool:
        return self.truncated is not None or self.is_hurdle

    @property
    def has_deviance(self) -> bool:
        """Whether every response is an exact value, with the mean μ and a known variance."""
        return traits(self.family).has_variance and self.censored is None and not self.is_truncated

    @property
    def by_variance(self) -> bool:
        """Whether the score needs only the variance function, rather than the density on every row."""
        return self.has_deviance and not self.formulas

    @property
    def takes_exposure(self) -> bool:
        """An amount's exposure is spent on its occurrence, where it is an offset."""
        return self.exposure is not None and (self.role == "whole" or self.is_hurdle)

    @property
    def is_scaled(self) -> bool:
        """Whether errors and tests are scaled by Pearson's dispersion."""
        return self.by_variance and is_scaled(self.family)

    @property
    def is_yes_or_no(self) -> bool:
        """Whether each row is one trial, whose mean settles its whole law."""
        return self.family.exposure_law == "trials" and (self.exposure is None or self.role == "occurrence")

    @property
    def by_two_sums(self) -> bool:
        """Whether every row has the same dispersion, and the deviance and one more sum give the whole likelihood."""
        return self.is_plain_power_law and not self.formulas

    @property
    def is_plain_power_law(self) -> bool:
        unweighted = self.weights is None and not self.takes_exposure
        return self.has_deviance and unweighted and traits(self.family).power_law is not None

    @property
    def has_pivot(self) -> bool:
        """Whether one table takes every row to its uniform."""
        alike = self.exposure is self.weights is self.truncated is None and not self.formulas
        return alike and self.role == "whole" and traits(self.family).has_pivot

    @property
    def is_continuous(self) -> bool:
        return self.role == "whole" and self.censored is None and not traits(self.family).has_atoms

    @property
    def keeps_exposure(self) -> bool:
        """Whether exposure multiplies the mean, and the variance is not in proportion to that."""
        rate = self.family.exposure_law == "rate" and traits(self.family).power != 1
        return rate and self.takes_exposure

    @property
    def has_offset(self) -> bool:
        return bool(self.formula.offsets) or (self.role == "occurrence" and self.exposure is not None)

    @property
    def learns(self) -> bool:
        return any(formula.learns for formula in (self.formula, *self.formulas.values()))

    def exposures(self, block: Block) -> Array | None:
        """What bands share out, on the block of its rows: the margin's exposure, or for amounts the claims."""
        by_claim = self.role == "amount"
        read = (v for v in (None if by_claim else self.exposure, self.weights) if v is not None)
        return product(block.count, *(np.asarray(block.columns[v.key]) for v in read))

    @property
    def covariates(self) -> list[Variable]:
        return [variable for formula in (self.formula, *self.formulas.values()) for variable in formula.inputs]

    @property
    def offsets(self) -> list[Variable]:
        return [offset for formula in (self.formula, *self.formulas.values()) for offset in formula.offsets]

    @property
    def inputs(self) -> list[Variable]:
        """All that is read from a row besides the response."""
        optional = [v for v in (self.exposure, self.weights, self.censored, self.truncated) if v is not None]
        return [*self.covariates, *self.offsets, *optional]

    @property
    def counts(self) -> tuple[Variable, ...]:
        """What must be a whole number."""
        trials = [self.exposure] if self.exposure is not None and self.family.exposure_law == "trials" else []
        return (self.response, *trials) if self.family.discrete else ()

    def rows(self, block: Block) -> Rows:
        """The rows that carry information, checked."""
        return block.remember(("rows", self), lambda: self._select(block))

    def own_rows(self, source: Source[Block]) -> Source[Block]:
        return source.map(lambda block: self.rows(block).block)

    def given(self, block: Block) -> Rows:
        """Every row of the block, for prediction. What the block lacks is left out."""
        exposure, weights = self._amount(block, self.exposure, "exposure"), self._amount(block, self.weights, "weight")
        offset = self.formula.offset(block)
        if self.role == "occurrence" and exposure is not None:
            offset = np.log(np.maximum(exposure, 1e-300)) + (0 if offset is None else offset)
        exposure = exposure if self.takes_exposure else None
        if self.has_nil_claims and exposure is not None:
            fault = f"{self.owner}: each claim is paid or not, so the count must be whole, and it has fractions"
            remedy = "Give the count itself. To predict the cost of one claim, use per_unit=True."
            block.refuse(exposure > np.floor(exposure), fault, remedy, exposure)
        elif self.family.exposure_law == "trials" and exposure is not None:
            remedy = "Give the number of trials, or use link='cloglog' with offset(log(exposure)) for time at risk."
            block.refuse(exposure > np.floor(exposure), f"{self.owner}: the trials are not whole", remedy, exposure)
        return Rows(block, np.zeros(0), exposure, weights, offset, self._threshold(block))

    def _threshold(self, block: Block) -> Array | None:
        if self.truncated is None:
            return np.zeros(block.size) if self.is_hurdle else None
        return np.asarray(block.columns[self.truncated.key], dtype=float)

    def _amount(self, block: Block, variable: Variable | None, what: str) -> Array | None:
        if variable is None or variable.key not in block.columns:
            return None
        values = np.asarray(block.columns[variable.key])
        if not values.min(initial=0) >= 0:
            fault = f"{self.owner}: the {what} {variable.name!r} is negative"
            block.refuse(values < 0, fault, "Correct those rows, or leave them out (in a fit, with where).", values)
        return values

    def _select(self, block: Block) -> Rows:
        y = np.asarray(block.columns[self.response.key])
        idle = {UNOBSERVED: block.gaps(self.response.key)}
        for variable, what in ((self.exposure, "exposure"), (self.weights, "weight")):
            if (values := self._amount(block, variable, what)) is not None and not values.all():
                idle[f"with zero {what}"] = (values == 0) & ~np.isnan(y)
        if (unexposed := idle.get("with zero exposure")) is not None:
            remedy = "Correct their exposure, or leave them out (in a fit, with where)."
            block.refuse(unexposed & (y != 0), f"{self.owner}: there is a claim without exposure", remedy, y)
        if self.role != "whole" or self.has_nil_claims:
            remedy = f"A two-part margin needs amounts of zero or more: net the refunds off, or {self._leaving_out}."
            block.refuse(y < 0, f"{self.owner}: the response is negative", remedy, y)
        masks = {reason: mask for reason, mask in idle.items() if mask is not None}
        skipped = [*masks.values(), *([y == 0] if self.role == "amount" else [])]
        index = np.flatnonzero(~np.logical_or.reduce(skipped)) if skipped else None
        rows = self.given(block if index is None else block.take(index))
        rows.y, rows.index = (y if index is None else y[index]), index
        rows.idle = {why: float(m.sum() if block.count is None else block.count[m].sum()) for why, m in masks.items()}
        if self.role == "occurrence":
            rows.y = (rows.y > 0).astype(float)
        if self.censored is not None:
            rows.censored = np.asarray(rows.block.columns[self.censored.key]) == 1
        if self.has_nil_claims:
            rows.nil = weighted_sum(1.0 * (rows.y == 0), rows.block.count)
        self._check_support(rows)
        if self.truncated is not None and rows.threshold is not None:
            fault = f"{self.owner}: the response does not exceed its truncation point {self.truncated.name!r}"
            remedy = f"Give the whole loss, not its excess over that point; or {self._leaving_out}."
            rows.block.refuse(rows.y <= rows.threshold, fault, remedy if rows.y.all() else self._for_zeros, rows.y)
        return rows

    @property
    def _leaving_out(self) -> str:
        """How to do without some rows, as the end of a sentence."""
        if self.per_claim is None:
            return "leave them out (in a fit, with where)"
        return "take those claims out of their table and out of the counts; where sees only the policies"

    @property
    def _for_zeros(self) -> str:
        """What to do about responses of zero that this GLM cannot have."""
        family = self.family
        if self.truncated is not None:
            takes_occurrence = not family.zero_mass and family.support.low >= 0
            instead = "use occurrence='~ …' in place of truncated" if takes_occurrence else "fit without truncated"
            return f"Data with zeros are not truncated there: {instead}, or {self._leaving_out}."
        if family.discrete:
            two_parts = "use poisson or negative_binomial" if self.exposure_is_count else "add occurrence='~ …'"
            return f"For zeros, {two_parts}. A plugin that allows them needs closed='left' in its support."
        if self.per_claim is not None:
            return f"For claims that were closed without payment, add occurrence='~ …'. Or {self._leaving_out}."
        if self.exposure_is_count:
            return "For claims that were closed without payment, add occurrence='~ …'. Or count only the paid claims."
        if self.exposure is not None:
            return (
                "For amounts with zeros, use family='tweedie' or add occurrence='~ …'. If the exposure counts claims, "
                "occurrence needs a Model that has the margin of that count too."
            )
        return "For amounts with zeros, use family='tweedie' or add occurrence='~ …'; or keep claims with where."

    def _for_unsupported(self, y: Array) -> str:
        """Return what to do about these responses, which are outside the family's support."""
        if not y.any():
            return self._for_zeros
        if y.min() < 0:
            return f"Net the negative amounts off, use the gaussian family, or {self._leaving_out}."
        return f"Use another family, or {self._leaving_out}."

    def _check_support(self, rows: Rows) -> None:
        family, y = self.family, rows.y
        subject = f"{self.owner}: the {family.name} family"
        if self.role != "occurrence" and not holds_all(family.support, rows.block.extremes(self.response.key)):
            is_outside = ~family.support.contains(y)
            fault = f"{subject} needs a response in {family.support}, but it has other values"
            rows.block.refuse(is_outside, fault, self._for_unsupported(y[is_outside]), y)
        if family.discrete:
            remedy = "Give the count itself, with exposure for a rate or for trials. For amounts, use tweedie or gamma."
            rows.block.refuse(y != np.floor(y), f"{subject} needs whole numbers, but it has fractions", remedy, y)
        if family.exposure_law == "trials" and not self.has_nil_claims:
            remedy = "Give the number of trials as exposure, or use a response such as 'claims > 0'."
            over = y > (1 if rows.exposure is None else rows.exposure)
            rows.block.refuse(over, f"{subject} has more successes than trials", remedy, y)
