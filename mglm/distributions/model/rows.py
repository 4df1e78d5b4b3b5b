"""What a user asked for in one GLM, and the rows that it is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from mglm import registry
from mglm.base.contrast import Contrast
from mglm.base.family import Family, has_dispersion, has_unknown_scale, lacks_totals
from mglm.base.interval import POSITIVE, Interval, contains_all
from mglm.base.link import Link, is_identity
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.traits import traits
from mglm.errors import counted
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims
from mglm.formula.syntax import node_text
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.special import product_or_none, weighted_sum

# The reasons why a row carries no information, as they stand in messages after "3 rows".
UNOBSERVED = "with the response not observed"
_ZERO_EXPOSURE = "with zero exposure"
_ZERO_WEIGHT = "with zero weight"
# This stands in for an exposure of zero in an offset, since zero has no log.
_MIN_EXPOSURE = 1e-300
# With a larger mean weight than this, a search's tolerance grows with it, since rounding would hide a smaller gain.
_MAX_MEAN_WEIGHT = 1e6


@dataclass(eq=False)
class GlmRows:
    """The rows of a block that one GLM uses, with their response, exposure, weights and offset.

    An array that the GLM does not have is None.

    Attributes:
        block: Just these rows, with all their columns.
        y: The response. It is empty for rows that are only to be predicted.
        exposure: The exposure, if it enters the GLM's distribution and is not part of the offset.
        weights: The prior weights.
        offset: What is added to the linear predictor of μ.
        threshold: The point that each response had to exceed to be in the data (left truncation).
        censored: Whether each response is only a lower bound (right censoring).
        index: The positions of these rows in the block that they came from, or None if they are all of it.
        n_uninformative: How many rows of that block carry no information, repeats included, for each reason.
        n_nil: How many of these rows, repeats included, have claims of which none was paid.
        exposure_adds_precision: Whether a row with more exposure says more of μ. It does not if the family is that
            of the average claim, whatever the number of claims.
    """

    block: Block
    y: Array
    exposure: Array | None = None
    weights: Array | None = None
    offset: Array | None = None
    threshold: Array | None = None
    censored: Array | None = None
    index: Array | None = None
    n_uninformative: dict[str, float] = field(default_factory=dict)
    n_nil: float = 0.0
    exposure_adds_precision: bool = True

    @property
    def exposure_weights(self) -> Array | None:
        """Return the weight that each row has from its exposure: as a rule, that exposure. None means ones."""
        return self.exposure if self.exposure_adds_precision else None

    @property
    def fitting_weights(self) -> Array | None:
        """Return each row's weight in the estimating equations: exposure × prior weight × repeats. None means ones."""
        return product_or_none(self.exposure_weights, self.weights, self.block.repeat_counts)

    @property
    def precision(self) -> Array | None:
        """Return what divides the dispersion of each row's rate: exposure × prior weight. None means ones."""
        return product_or_none(self.exposure_weights, self.weights)

    @property
    def rate(self) -> Array:
        """Return each row's response for one unit of exposure."""
        return self.y if self.exposure is None else self.y / self.exposure


class SampleSize(NamedTuple):
    """How much data one GLM has. The sizes of several blocks add up, field by field.

    Attributes:
        n_rows: The number of rows that carry information, repeats included.
        total_weight: The sum of their prior weights.
        n_uninformative: The number of the other rows, for each reason why they carry none.
        offset_extremes: The smallest and the largest offset of each block. It is empty if the GLM has no offset.
        n_nil: The number of rows that have claims of which none was paid. They say nothing of amounts.
    """

    n_rows: float
    total_weight: float
    n_uninformative: dict[str, float]
    offset_extremes: list[float]
    n_nil: float = 0.0

    @classmethod
    def of(cls, glm_rows: GlmRows) -> "SampleSize":
        """Return how much data a GLM has in one block: its rows and their weights, and the range of their offsets."""
        n_rows = glm_rows.block.n_rows_with_repeats
        total_weight = n_rows
        if glm_rows.weights is not None:
            total_weight = weighted_sum(glm_rows.weights, glm_rows.block.repeat_counts)

        offset_extremes = []
        if glm_rows.offset is not None and n_rows > 0:
            offset_extremes = [glm_rows.offset.min(), glm_rows.offset.max()]
        return cls(n_rows, total_weight, glm_rows.n_uninformative, offset_extremes, glm_rows.n_nil)

    def loglik_unit(self, family: Family) -> float:
        """Return the change of log-likelihood that counts as 1 when a search tests for convergence.

        Without a dispersion, prior weights multiply the log-likelihood, so tiny weights would end a search too soon.
        The unit is therefore the mean weight if that is below 1. Otherwise it is 1, until the mean weight is so large
        that rounding would hide a gain of that size. With a dispersion, the scale of the weights does not matter.
        """
        mean_weight = 1.0 if has_dispersion(family) else self.total_weight / self.n_rows
        return mean_weight / float(np.clip(mean_weight, 1, _MAX_MEAN_WEIGHT))


@dataclass(frozen=True, eq=False)
class GlmSpec:
    """The specification of one GLM, before it is fitted. A two-part margin has two of these.

    A total over a count of claims does not show which claims were paid, so its two parts share one likelihood. They
    are one GLM that `has_nil_claims`, in which the occurrence of a payment is a parameter with a formula.

    Attributes:
        formula: The formula for μ.
        name: The name of the margin.
        response: The response, as it is read from the data.
        family: The family of distributions.
        link: The link from μ to its linear predictor.
        contrasts: How each factor is coded, by the factor's name. The entry for None is the default.
        exposure: The exposure, if there is one.
        weights: The prior weights, if there are any.
        censored: The flag that marks a response as only a lower bound, if there is one.
        constraints: A matrix C of linear constraints, Cβ = 0, on the coefficients of μ.
        estimator: The name of the method of estimation.
        role: "whole" for a margin's only GLM. In a two-part margin, "occurrence" or "amount".
        truncated: The point that a response had to exceed to be in the data, if there is one.
        formulas: The formula of each parameter besides μ that has one, by the parameter's name.
        per_claim: A policy's count of claims, if the rows of this GLM are single claims.
        exposure_is_count: Whether the exposure is another margin's count of claims.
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

    # Margins in two parts.

    @classmethod
    def with_nil_claims(cls, occurrence: "GlmSpec", amount: "GlmSpec") -> "GlmSpec":
        """Return one GLM for a total over claims of which only some are paid, from the GLMs of its two parts.

        `occurrence` models whether a claim is paid, and `amount` the size of a paid claim. In the result, the
        probability of payment is one more parameter of the family, and has the formula of the occurrence.
        """
        formulas = {**amount.formulas, OCCURRENCE: occurrence.formula}
        return replace(amount, family=WithNilClaims(amount.family), formulas=formulas, role="whole")

    def two_parts(self, occurrence_formula: Formula, estimator: str) -> tuple["GlmSpec", "GlmSpec"]:
        """Return the two GLMs of a two-part margin: a binomial one for P(Y > 0), and this one for a positive Y.

        The binomial GLM has this formula and this estimator. If the exposure is a time at risk, its link is the
        complementary log-log, so that with log(exposure) as an offset claims arrive as in a Poisson process. Otherwise
        its link is the logit.
        """
        exposure_is_time = self.exposure is not None and not self.exposure_is_count
        link_name = "cloglog" if exposure_is_time else "logit"
        occurrence = GlmSpec(
            formula=occurrence_formula,
            name=self.name,
            response=self.response,
            family=registry.family("binomial"),
            link=registry.link(link_name),
            contrasts=self.contrasts,
            exposure=self.exposure,
            estimator=estimator,
            role="occurrence",
            per_claim=self.per_claim,
        )
        amount = replace(self, role="amount")
        return occurrence, amount

    @cached_property
    def parts(self) -> tuple["GlmSpec", ...]:
        """Return the GLMs that users see for this one, which as a rule is just itself.

        A total over claims of which some are not paid is fitted as one GLM, but is shown as two: the occurrence of a
        payment, and its amount.
        """
        if not self.has_nil_claims:
            return (self,)
        amount_formulas = dict(self.formulas)
        occurrence_formula = amount_formulas.pop(OCCURRENCE)
        paid_claims = replace(self, family=self.named_family, formulas=amount_formulas)
        return paid_claims.two_parts(occurrence_formula, self.estimator)

    @property
    def has_nil_claims(self) -> bool:
        """Return whether the response is a total over a count of claims, of which only some are paid."""
        return isinstance(self.family, WithNilClaims)

    @property
    def named_family(self) -> Family:
        """Return the family that the user named. If some claims are not paid, it is the family of a paid claim."""
        return self.family.paid_family if isinstance(self.family, WithNilClaims) else self.family

    @property
    def range_of_level_means(self) -> Interval:
        """Return the range of a level's mean response within which its μ has an estimate. As a rule it is that of μ.

        Totals with nil claims are added up as they are, even if μ is the mean of their logs, because zero has no log.
        """
        if self.has_nil_claims and self.family.mu_range.low < 0:
            return POSITIVE
        return self.family.mu_range

    @property
    def is_hurdle(self) -> bool:
        """Return whether this is the second GLM of a two-part count, which models the count given that it is not 0."""
        return self.role == "amount" and self.family.discrete

    # Names in messages and tables.

    @property
    def owner(self) -> str:
        """Return how a message names this GLM: by its margin, and by its part if the margin has two."""
        suffixes = {"whole": "", "occurrence": " (occurrence)", "amount": " (amounts)"}
        return f"Margin {self.name!r}{suffixes[self.role]}"

    @property
    def part_name(self) -> str:
        """Return what tables and figures call this GLM within its margin: "occurrence", "amount", or "" if alone."""
        return "" if self.role == "whole" else self.role

    def summary_heading(self, n_rows: int) -> str:
        """Return what stands before this GLM in the summary of its margin, if it was fitted to so many rows.

        The only GLM of a margin has no heading.
        """
        if self.role == "occurrence":
            return f"Occurrence {self.formula}: "
        if self.role == "amount":
            noun = "positive count" if self.is_hurdle else "amount"
            return f"{counted(n_rows, noun)}: "
        return ""

    def term_prefix(self, parameter: str = "") -> str:
        """Return what stands before a term's name in tables, to show which of the margin's formulas has the term.

        `parameter` is the name of the parameter that the formula is for, which is empty for μ.
        """
        if self.role == "occurrence":
            return "occurrence."
        return f"{parameter}." if parameter else ""

    # What the exposure does.

    @property
    def volume(self) -> Variable | None:
        """Return what a policy's response is a total over: its count of claims, or else its exposure, or else None."""
        return self.exposure if self.per_claim is None else self.per_claim

    @property
    def takes_exposure(self) -> bool:
        """Return whether the exposure enters this GLM's distribution, by the family's rule for exposure.

        In a two-part margin it is an offset of the occurrence. The amount then does not take it again, unless the
        amount is a count.
        """
        return self.exposure is not None and (self.role == "whole" or self.is_hurdle)

    @property
    def describes_average_claim(self) -> bool:
        """Return whether the family is the distribution of the average claim, y / exposure, at any number of claims.

        That is the meaning of an exposure for a continuous family without a distribution for sums, such as the
        lognormal. The count then scales the total, but neither narrows the distribution nor weighs the row. If some
        claims are nil, the average is that of the paid ones.
        """
        return self.takes_exposure and not self.family.discrete and lacks_totals(self.named_family)

    @property
    def _exposure_is_offset(self) -> bool:
        """Return whether log(exposure) is an offset of this GLM, as it is for the occurrence of a claim."""
        return self.role == "occurrence" and self.exposure is not None

    @property
    def uses_exposure(self) -> bool:
        """Return whether the exposure enters this GLM at all, be it in the distribution or as an offset."""
        return self.takes_exposure or self._exposure_is_offset

    @property
    def variance_needs_exposure(self) -> bool:
        """Return whether each row's exposure e must be kept apart from its weight in the estimating equations.

        That is so if e multiplies the mean, and V(e·μ) is not e·V(μ), as for a negative binomial. For a Poisson, the
        rate y / e with the weight e gives the same equations.
        """
        multiplies_mean = self.family.exposure_law == "rate"
        return multiplies_mean and traits(self.family).power != 1 and self.takes_exposure

    @property
    def has_offset(self) -> bool:
        """Return whether the linear predictor of μ has an offset, from its formula or from the exposure."""
        return bool(self.formula.offsets) or self._exposure_is_offset

    # What kind of likelihood it has, and so which shortcuts a fit may take.

    @property
    def is_truncated(self) -> bool:
        """Return whether the GLM is for a response above a threshold: the user's, or zero for a hurdle count."""
        return self.truncated is not None or self.is_hurdle

    @property
    def mean_needs_only_mu(self) -> bool:
        """Return whether the mean of the response is free of the dispersion: E[Y] is μ, and nothing is truncated."""
        return traits(self.named_family).mu_is_mean and not self.is_truncated

    @property
    def has_deviance(self) -> bool:
        """Return whether a deviance measures the fit: the family has a variance function, and the data are complete.

        They are complete if no response is censored or truncated.
        """
        return traits(self.family).has_variance and self.censored is None and not self.is_truncated

    @property
    def needs_only_variance(self) -> bool:
        """Return whether the score for μ needs only the variance function, as in quasi-likelihood, and no density.

        That takes complete data, and no formula for any parameter besides μ.
        """
        return self.has_deviance and not self.formulas

    @property
    def is_scaled(self) -> bool:
        """Return whether standard errors and tests are scaled by Pearson's estimate of the dispersion."""
        return self.needs_only_variance and has_unknown_scale(self.family)

    @property
    def is_bernoulli(self) -> bool:
        """Return whether each row is a single Bernoulli trial, whose mean settles its whole distribution."""
        has_one_trial = self.exposure is None or self.role == "occurrence"
        return self.family.exposure_law == "trials" and has_one_trial

    @property
    def is_unweighted_power_variance(self) -> bool:
        """Return whether the family is normal, gamma or inverse Gaussian, on complete data without weights or exposure.

        Those are the families whose density is a(φ) · y^(−p/2) · exp(−deviance / 2φ), for the variance function μ^p.
        """
        is_unweighted = self.weights is None and not self.takes_exposure
        return self.has_deviance and is_unweighted and traits(self.family).power_variance_density is not None

    @property
    def has_sufficient_sums(self) -> bool:
        """Return whether a few sums over the rows give the likelihood at every dispersion, for given means.

        They do for a normal, a gamma and an inverse Gaussian with one dispersion, under any weights and exposure.
        """
        return self.needs_only_variance and self._has_power_variance_density

    @property
    def _has_power_variance_density(self) -> bool:
        """Return whether the family is normal, gamma or inverse Gaussian, for the response over its exposure."""
        is_of_rate = not self.takes_exposure or self.family.exposure_law not in ("rate", "trials")
        return is_of_rate and traits(self.family).power_variance_density is not None

    @cached_property
    def is_normal_or_gamma(self) -> bool:
        """Return whether the family is normal, lognormal or gamma. A `LazyGlm` has their exact derivatives."""
        family_traits = traits(self.family)
        transform = family_traits.transform
        is_normal = family_traits.is_normal and (transform is None or transform.multiplicative)
        return self._has_power_variance_density and (is_normal or family_traits.is_gamma)

    @property
    def eta_is_location(self) -> bool:
        """Return whether η is what a pivot subtracts: μ for a normal family, and log μ for any other."""
        return is_identity(self.link) if traits(self.family).is_normal else self.link.multiplicative

    @property
    def precision_key(self) -> tuple[str, ...]:
        """Return the keys of the variables whose product divides a row's dispersion."""
        adds_precision = self.takes_exposure and not self.describes_average_claim
        variables = (self.exposure if adds_precision else None, self.weights)
        return tuple(variable.key for variable in variables if variable is not None)

    @property
    def has_pivot(self) -> bool:
        """Return whether a pivot, such as y / μ, has one distribution on all rows, so that one table gives each F(y).

        The family must have a pivot, and the rows must differ in nothing but μ.
        """
        rows_differ_only_in_mu = (
            self.exposure is None and self.weights is None and self.truncated is None and not self.formulas
        )
        return rows_differ_only_in_mu and self.role == "whole" and traits(self.family).has_pivot

    @property
    def is_continuous(self) -> bool:
        """Return whether every response gives a single uniform F(y), and never an interval: no atoms, no censoring."""
        return self.role == "whole" and self.censored is None and not traits(self.family).has_atoms

    # What is read from the data.

    @property
    def _all_formulas(self) -> tuple[Formula, ...]:
        """Return the formula for μ, and then those of the other parameters."""
        return (self.formula, *self.formulas.values())

    @property
    def has_penalty_or_shape_rule(self) -> bool:
        """Return whether some formula has a penalised term, such as a smooth, or a rule on the shape of a term.

        The fit is then more than a plain maximum of the likelihood.
        """
        return any(formula.has_penalty_or_shape_rule for formula in self._all_formulas)

    @property
    def covariates(self) -> list[Variable]:
        """Return the variables in the terms of all the GLM's formulas. They may repeat."""
        return [variable for formula in self._all_formulas for variable in formula.inputs]

    @property
    def offsets(self) -> list[Variable]:
        """Return the offsets that are written in all the GLM's formulas."""
        return [offset for formula in self._all_formulas for offset in formula.offsets]

    @property
    def inputs(self) -> list[Variable]:
        """Return all the variables that the GLM reads from a row, besides the response."""
        optional = (self.exposure, self.weights, self.censored, self.truncated)
        present = [variable for variable in optional if variable is not None]
        return [*self.covariates, *self.offsets, *present]

    @property
    def integer_variables(self) -> tuple[Variable, ...]:
        """Return the variables that must be whole numbers: a discrete response, and a number of trials or claims."""
        if self._needs_whole_exposure:
            assert self.exposure is not None
            return (self.exposure,)
        if not self.family.discrete:
            return ()
        if self.exposure is not None and self.family.exposure_law == "trials":
            return (self.response, self.exposure)
        return (self.response,)

    @property
    def _needs_whole_exposure(self) -> bool:
        """Return whether the exposure must count claims, and only its whole numbers can show that it does."""
        return self.describes_average_claim and not self.exposure_is_count

    def band_weights(self, block: Block) -> Array | None:
        """Return how much each row counts for when a covariate is cut into bands of equal size. None means ones.

        It is repeats × exposure × prior weight, on a block of the GLM's own rows. The amounts of a two-part margin
        leave the exposure out, so that their bands share out the claims.
        """
        exposure = None if self.role == "amount" else self.exposure
        variables = [variable for variable in (exposure, self.weights) if variable is not None]
        columns = [np.asarray(block.columns[variable.key]) for variable in variables]
        return product_or_none(block.repeat_counts, *columns)

    # Rows to predict.

    def prediction_rows(self, block: Block) -> GlmRows:
        """Return every row of the block with its exposure, weight, offset and threshold, but without a response.

        An exposure or a weight that the block lacks is left out. Negative ones are refused, and so is an exposure with
        a fraction where it counts claims or trials.
        """
        exposure = self._nonnegative_column(block, self.exposure, "exposure")
        weights = self._nonnegative_column(block, self.weights, "weight")

        offset = self.formula.offset(block)
        if self.role == "occurrence" and exposure is not None:
            formula_offset = 0 if offset is None else offset
            offset = np.log(np.maximum(exposure, _MIN_EXPOSURE)) + formula_offset

        if not self.takes_exposure:
            exposure = None
        if exposure is not None:
            self._refuse_fractional_exposure(block, exposure)
        return GlmRows(
            block,
            np.zeros(0),
            exposure,
            weights,
            offset,
            self._threshold(block),
            exposure_adds_precision=not self.describes_average_claim,
        )

    def _nonnegative_column(self, block: Block, variable: Variable | None, noun: str) -> Array | None:
        """Return the values of an exposure or a weight, or None if the GLM or the block has no such variable.

        Negative values are refused. `noun` is what the message calls the variable.
        """
        if variable is None or variable.key not in block.columns:
            return None
        values = np.asarray(block.columns[variable.key])
        # The negation also looks closer if the minimum is NaN, which could hide a negative value.
        if not values.min(initial=0) >= 0:
            fault = f"{self.owner}: the {noun} {variable.name!r} is negative"
            block.refuse(values < 0, fault, "Correct those rows, or leave them out (in a fit, with where).", values)
        return values

    def _refuse_fractional_exposure(self, block: Block, exposure: Array) -> None:
        """Raise an error if an exposure has a fraction where it counts trials, or claims that are each paid or not."""
        if self.has_nil_claims:
            fault = f"{self.owner}: each claim is paid or not, so the count must be whole, and it has fractions"
            remedy = "Give the count itself. To predict the cost of one claim, use per_unit=True."
        elif self.family.exposure_law == "trials":
            fault = f"{self.owner}: the trials are not whole"
            remedy = "Give the number of trials, or use link='cloglog' with offset(log(exposure)) for time at risk."
        else:
            return
        block.refuse(exposure > np.floor(exposure), fault, remedy, exposure)

    def _threshold(self, block: Block) -> Array | None:
        """Return each row's point of left truncation: the user's, or zero for a hurdle count, or else None."""
        if self.truncated is not None:
            return np.asarray(block.columns[self.truncated.key], dtype=float)
        return np.zeros(block.n_rows) if self.is_hurdle else None

    # Rows to fit.

    def informative_rows(self, block: Block) -> GlmRows:
        """Return the rows of the block that this GLM is fitted to, with their responses checked.

        They have an observed response, exposure and weight. The block remembers them for later passes.
        """
        return block.remember(("rows", self), lambda: self._select_informative_rows(block))

    @property
    def unwanted_key(self) -> str:
        """Return the name of an optional column of a prepared block, which is 1 where the response is not wanted.

        A simulation draws all of a row's responses together. One that will be thrown away needs no valid inputs.
        """
        return f"unwanted {self.name}"

    def is_wanted(self, block: Block) -> Array:
        """Return a mask of the rows on which the response is wanted, or a single True if it is wanted on all."""
        return np.asarray(np.asarray(block.columns.get(self.unwanted_key, 0.0)) == 0)

    def informative_source(self, source: Source[Block]) -> Source[Block]:
        """Return the same blocks of data, each cut down to the rows that this GLM is fitted to."""
        return source.map(lambda block: self.informative_rows(block).block)

    def _select_informative_rows(self, block: Block) -> GlmRows:
        """Return the rows of the block that this GLM is fitted to. Refuse responses that it cannot have.

        Rows with a missing response, no exposure or no weight are left out, and counted. The amount of a two-part
        margin also leaves out the zeros. The response of its occurrence is 1 where y is positive, and 0 elsewhere.
        """
        y = np.asarray(block.columns[self.response.key])
        masks_by_reason = self._uninformative_masks(block, y)
        self._refuse_impossible_claims(block, y, masks_by_reason.get(_ZERO_EXPOSURE))

        masks_to_skip = list(masks_by_reason.values())
        if self.role == "amount":
            masks_to_skip.append(y == 0)
        if masks_to_skip:
            index = np.flatnonzero(~np.logical_or.reduce(masks_to_skip))
            rows = self.prediction_rows(block.take(index))
            rows.index = index
            rows.y = y[index]
        else:
            rows = self.prediction_rows(block)
            rows.y = y

        rows.n_uninformative = {reason: _count_with_repeats(block, mask) for reason, mask in masks_by_reason.items()}
        if self.role == "occurrence":
            rows.y = (rows.y > 0).astype(float)
        if self.censored is not None:
            rows.censored = np.asarray(rows.block.columns[self.censored.key]) == 1
        if self.has_nil_claims:
            rows.n_nil = weighted_sum((rows.y == 0).astype(float), rows.block.repeat_counts)

        if self._needs_whole_exposure:
            self._refuse_exposure_in_time(rows)
        self._refuse_outside_support(rows)
        self._refuse_below_threshold(rows)
        return rows

    def _uninformative_masks(self, block: Block, y: Array) -> dict[str, Array]:
        """Return a mask of the block's rows for each reason why some of them say nothing of their response y.

        The reasons are a missing response, an exposure of zero and a weight of zero. A row is marked only for the
        first of these that it has.
        """
        masks = {}
        is_missing = block.missing_mask(self.response.key)
        if is_missing is not None:
            masks[UNOBSERVED] = is_missing

        exposure = self._nonnegative_column(block, self.exposure, "exposure")
        if exposure is not None and not exposure.all():
            masks[_ZERO_EXPOSURE] = (exposure == 0) & ~np.isnan(y)

        weights = self._nonnegative_column(block, self.weights, "weight")
        if weights is not None and not weights.all():
            masks[_ZERO_WEIGHT] = (weights == 0) & ~np.isnan(y)
            if _ZERO_EXPOSURE in masks:
                masks[_ZERO_WEIGHT] &= ~masks[_ZERO_EXPOSURE]
        return masks

    def _refuse_impossible_claims(self, block: Block, y: Array, is_unexposed: Array | None) -> None:
        """Raise an error if a response y is not zero on a row without exposure, or is negative in a two-part margin.

        `is_unexposed` marks the rows with an observed response and an exposure of zero. None stands for no such rows.
        """
        if is_unexposed is not None:
            remedy = "Correct their exposure, or leave them out (in a fit, with where)."
            block.refuse(is_unexposed & (y != 0), f"{self.owner}: there is a claim without exposure", remedy, y)
        if self.role != "whole" or self.has_nil_claims:
            remedy = f"A two-part margin needs amounts of zero or more: net the refunds off, or {self._how_to_omit}."
            block.refuse(y < 0, f"{self.owner}: the response is negative", remedy, y)

    def _refuse_exposure_in_time(self, rows: GlmRows) -> None:
        """Raise an error if the exposure of an average claim has fractions, and so is a time or an amount insured."""
        assert self.exposure is not None and rows.exposure is not None
        fault = (
            f"{self.owner}: the {self.family.name} family has no law for a total over exposure, so it takes only a "
            f"count of claims there, and {self.exposure.name!r} has fractions"
        )
        remedy = (
            f"If it is a time, leave exposure out and put offset(log({node_text(self.exposure.node)})) in the formula."
        )
        if self._takes_occurrence:
            remedy += " But if some rows have no claim, keep exposure and add occurrence='~ …'."
        rows.block.refuse(rows.exposure > np.floor(rows.exposure), fault, remedy, rows.exposure)

    @property
    def _takes_occurrence(self) -> bool:
        """Return whether the family has only positive values, so that a part for the occurrence could give zeros."""
        return not self.family.zero_mass and self.family.support.low >= 0

    def _refuse_outside_support(self, rows: GlmRows) -> None:
        """Raise an error if some response is one that the family cannot give.

        It may lie outside the family's range, be a fraction where a count is needed, or exceed its number of trials.
        """
        family = self.family
        y = rows.y
        subject = f"{self.owner}: the {family.name} family"

        if self.describes_average_claim and self.has_nil_claims:
            self._refuse_total_that_no_paid_claims_give(rows)
        elif self.describes_average_claim:
            self._refuse_average_outside_support(rows)
        # An occurrence is 0 or 1, whatever the column of the response holds.
        elif self.role != "occurrence" and not contains_all(family.support, rows.block.extremes(self.response.key)):
            is_outside = ~family.support.contains(y)
            fault = f"{subject} needs a response in {family.support}, but it has other values"
            rows.block.refuse(is_outside, fault, self._remedy_outside_support(y[is_outside]), y)

        if family.discrete:
            remedy = "Give the count itself, with exposure for a rate or for trials. For amounts, use tweedie or gamma."
            rows.block.refuse(y != np.floor(y), f"{subject} needs whole numbers, but it has fractions", remedy, y)

        if family.exposure_law == "trials" and not self.has_nil_claims:
            trials = 1 if rows.exposure is None else rows.exposure
            remedy = "Give the number of trials as exposure, or use a response such as 'claims > 0'."
            rows.block.refuse(y > trials, f"{subject} has more successes than trials", remedy, y)

    def _refuse_average_outside_support(self, rows: GlmRows) -> None:
        """Raise an error if some row's average claim, y / exposure, is one that the family cannot give."""
        family = self.family
        is_outside = ~family.support.contains(rows.rate)
        if is_outside.any():
            subject = f"{self.owner}: the {family.name} family"
            fault = f"{subject} needs an average claim in {family.support}, but it has other values"
            rows.block.refuse(is_outside, fault, self._remedy_outside_support(rows.y[is_outside]), rows.rate)

    def _refuse_total_that_no_paid_claims_give(self, rows: GlmRows) -> None:
        """Raise an error if a positive total y has no number k of paid claims for which the family can give y / k."""
        family = self.named_family
        assert rows.exposure is not None
        # The fewest claims that keep the average from passing the upper end. One more serves if that end is open.
        fewest_paid = np.clip(np.ceil(rows.y / family.support.high), 1, rows.exposure)
        one_more = np.minimum(fewest_paid + 1, rows.exposure)
        is_possible = family.support.contains(rows.y / fewest_paid) | family.support.contains(rows.y / one_more)
        fault = (
            f"{self.owner}: the {family.name} family needs an average paid claim in {family.support}, but no number of "
            "paid claims gives one"
        )
        rows.block.refuse((rows.y > 0) & ~is_possible, fault, f"Use another family, or {self._how_to_omit}.", rows.y)

    def _refuse_below_threshold(self, rows: GlmRows) -> None:
        """Raise an error if some response does not exceed the truncation point that the user gave for its row."""
        if self.truncated is None or rows.threshold is None:
            return
        fault = f"{self.owner}: the response does not exceed its truncation point {self.truncated.name!r}"
        has_zeros = not rows.y.all()
        if has_zeros:
            remedy = self._remedy_for_zeros
        else:
            remedy = f"Give the whole loss, not its excess over that point; or {self._how_to_omit}."
        rows.block.refuse(rows.y <= rows.threshold, fault, remedy, rows.y)

    @property
    def _how_to_omit(self) -> str:
        """Return the end of a sentence for a message, which tells the user how to do without the faulty rows."""
        if self.per_claim is None:
            return "leave them out (in a fit, with where)"
        return "take those claims out of their table and out of the counts; where sees only the policies"

    @property
    def _remedy_for_zeros(self) -> str:
        """Return the advice in a message about responses of zero that this GLM cannot have.

        It depends on why zeros are impossible, and on whether the margin could be given a part for the occurrence.
        """
        family = self.family
        if self.truncated is not None:
            instead = (
                "use occurrence='~ …' in place of truncated" if self._takes_occurrence else "fit without truncated"
            )
            return f"Data with zeros are not truncated there: {instead}, or {self._how_to_omit}."
        if family.discrete:
            instead = "use poisson or negative_binomial" if self.exposure_is_count else "add occurrence='~ …'"
            return f"For zeros, {instead}. A plugin that allows them needs closed='left' in its support."
        if self.per_claim is not None:
            return f"For claims that were closed without payment, add occurrence='~ …'. Or {self._how_to_omit}."
        if self.exposure_is_count:
            return "For claims that were closed without payment, add occurrence='~ …'. Or count only the paid claims."
        if self.exposure is not None:
            return (
                "For amounts with zeros, use family='tweedie' or add occurrence='~ …'. If the exposure counts claims, "
                "occurrence needs a Model that has the margin of that count too."
            )
        return "For amounts with zeros, use family='tweedie' or add occurrence='~ …'; or keep claims with where."

    def _remedy_outside_support(self, y: Array) -> str:
        """Return the advice in a message about these responses, which are all outside the family's support."""
        if not y.any():
            return self._remedy_for_zeros
        if y.min() < 0:
            return f"Net the negative amounts off, use the gaussian family, or {self._how_to_omit}."
        return f"Use another family, or {self._how_to_omit}."


def _count_with_repeats(block: Block, mask: Array) -> float:
    """Return how many rows of the block the mask marks, counting each row as often as it is repeated."""
    if block.repeat_counts is None:
        return float(mask.sum())
    return float(block.repeat_counts[mask].sum())
