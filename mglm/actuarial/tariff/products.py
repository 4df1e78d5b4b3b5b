"""A GLM's mean as a constant times a relativity for each term, or the reason why the mean is no such product."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mglm.actuarial.tariff.unestimated import separation_reason, stand_in_shifts, within_marked_cells
from mglm.base.interval import from_free, to_free
from mglm.design.covariates import Covariate
from mglm.design.encodings import Factor
from mglm.design.terms import DesignTerm, Encoding
from mglm.diagnostics.empty_cells import cells_without_claims
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.result import ModelResult
from mglm.findings import FindingKind, findings_of_kind
from mglm.formula.syntax import node_text
from mglm.numerics import Array

# A family and a link are tried at the η of this μ, which serves as a probability and as a positive mean alike.
_TRIAL_MU = 0.3
# They are also tried at these distances from that η. The first must be 0.
_TRIAL_ETA_SHIFTS = np.array([0.0, -1.5, -0.4, 0.7])
# To see whether a parameter moves the mean, it is changed by this much on its unbounded scale.
_TRIAL_PARAMETER_SHIFT = 0.3
# Two logs of means count as equal within this. It is not tighter, since a plugin's mean may come from a quadrature.
_LOG_MEAN_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class TermEffect:
    """What one term of a formula adds to the linear predictor η.

    Attributes:
        text: The term as the formula writes it.
        members: The factors and covariates that the term multiplies. The intercept has none.
        values: An array with a dimension for each member. Along a factor it has an effect for each level, and along a
            covariate a coefficient for each basis column.
        is_unrated: A mask of the combinations of levels that have no estimate, because the fit did not see them or saw
            no claim in them. It has a length of one along covariates. None means that there are no such combinations.
    """

    text: str
    members: tuple[Encoding, ...]
    values: Array
    is_unrated: Array | None = None

    @property
    def variable_keys(self) -> list[str]:
        """Return the key that identifies each of the term's variables, in the order of the effect's dimensions."""
        return [member.variable.key for member in self.members]


@dataclass(frozen=True, eq=False)
class MultiplicativeGlm:
    """A fitted GLM whose mean for one unit of exposure is exp(`log_constant` + the sum of its terms' effects).

    `log_constant` is log E[Y] − η. It is 0 for a Poisson or a gamma with a log link, and σ²/2 for a lognormal. In a
    two-part margin, it includes the log of the probability of a claim.
    """

    fit: GlmFit
    log_constant: float

    @classmethod
    def of(cls, book: Book, index: int) -> "MultiplicativeGlm":
        """Return the GLM of the margin at `index` of the fit `book`, with its mean as exp(log_constant + η).

        Of a two-part margin, this is the GLM of the amount, and the constant includes log P(claim). It is an error if
        the margin has no tariff, as when its mean is not of this form.
        """
        reason = no_tariff_reason(book, index)
        if reason:
            margins_with_tariff = [name for i, name in enumerate(book.names) if not no_tariff_reason(book, i)]
            if margins_with_tariff:
                reason += f" One margin's own is margins[{margins_with_tariff[0]!r}].tariff()."
            raise MglmError(reason)

        # A two-part margin that passed the check has only an intercept for the occurrence of a claim.
        *occurrence_fits, fit = book.margins[index].parts
        log_claim_probability = sum(
            np.log(occurrence.glm.spec.link.inverse(occurrence.glm.mean_predictor.reported[0]))
            for occurrence in occurrence_fits
        )

        # The check also found that log E[Y] − η is the same for every η, so one value of η gives it.
        eta = _trial_etas(fit)
        log_constant = log_claim_probability + _log_mean(fit, eta)[0] - eta[0]
        return cls(fit, float(log_constant))

    @cached_property
    def effects(self) -> list[TermEffect]:
        """Return what each term adds to η, with the intercept, and then what each offset adds."""
        design = self.fit.glm.design
        # An aliased column was dropped from the fit, and has a coefficient of 0.
        coefficients = np.zeros(design.n_columns)
        coefficients[design.kept_columns] = self.fit.glm.mean_predictor.reported

        empty_cells = cells_without_claims(self.fit)
        effects = [self._term_effect(term, coefficients, empty_cells) for term in design.terms]

        # An offset is a covariate whose coefficient is 1.
        for offset in design.formula.offsets:
            effects.append(TermEffect(f"offset({node_text(offset.node)})", (Covariate(offset),), np.ones(1)))
        return effects

    def _term_effect(
        self, term: DesignTerm, coefficients: Array, empty_cells: Mapping[DesignTerm, Array]
    ) -> TermEffect:
        """Return what one term adds to η in each of its cells, and which of those cells have no estimate.

        A cell is a combination of the members' levels and basis columns. A cell without claims has an η near minus
        infinity, so it is shifted to an ordinary stand-in value. It is marked as unrated, and so is a cell that the fit
        did not see.

        Args:
            term: The term, whose `coding` maps its coefficients to its cells. The first member varies fastest there.
            coefficients: One for each column of the whole design.
            empty_cells: For each term that has cells without claims, a mask of those cells.
        """
        values = term.coding @ coefficients[term.column_slice]
        if term in empty_cells:
            values = values + stand_in_shifts(self.fit, term, empty_cells)
        values = values.reshape([member.size for member in term.members], order="F")

        unseen_cells = self.fit.glm.design.unseen_combinations
        may_have_unrated_cells = term.text in unseen_cells or (empty_cells and term.factors)
        if not may_have_unrated_cells:
            return TermEffect(term.text, term.members, values)

        is_unrated = within_marked_cells(term, empty_cells)
        is_unrated[unseen_cells.get(term.text, [])] = True
        shape = [member.size if isinstance(member, Factor) else 1 for member in term.members]
        return TermEffect(term.text, term.members, values, is_unrated.reshape(shape, order="F"))

    def level_exposures(self, factor: Factor) -> Array:
        """Return the fit's exposure in each level of a factor, for the choice of a base level.

        A level without a claim has no finite estimate, and gets 0. If the fit has no totals for the factor's main
        effect, every level gets 1.
        """
        terms = self.fit.glm.design.terms
        main_effect = next((term for term in terms if term.members == (factor,)), None)
        if main_effect is None or main_effect.text not in self.fit.totals:
            return np.ones(factor.size)

        exposure = self.fit.totals_of(main_effect.text).exposure
        has_no_claim = cells_without_claims(self.fit).get(main_effect, False)
        return np.where(has_no_claim, 0.0, exposure)


def encodings_by_variable(glms: Iterable[MultiplicativeGlm]) -> dict[str, dict[MultiplicativeGlm, Encoding]]:
    """Return, by the key of each variable in the GLMs' terms, its factor or covariate in each GLM that has it."""
    encodings: dict[str, dict[MultiplicativeGlm, Encoding]] = {}
    for glm in glms:
        for effect in glm.effects:
            for member in effect.members:
                encodings.setdefault(member.variable.key, {})[glm] = member
    return encodings


def _trial_etas(fit: GlmFit) -> Array:
    """Return a few values of the linear predictor η at which to try out how the GLM's mean depends on η.

    They lie around the η of a μ that the family allows.
    """
    spec = fit.glm.spec
    mu = np.array([_TRIAL_MU])
    if not spec.family.mu_range.contains(mu).all():
        # Zero on the unbounded scale is inside any range.
        mu = from_free(spec.family.mu_range, np.zeros(1))
    with np.errstate(all="ignore"):
        return spec.link.link(mu) + _TRIAL_ETA_SHIFTS


def _log_mean(fit: GlmFit, eta: Array, changed_parameters: Mapping[str, float] | None = None) -> Array:
    """Return log E[Y] at each linear predictor `eta`, under the fitted family with any `changed_parameters`."""
    spec = fit.glm.spec
    parameters = {**_family_parameters(fit), **(changed_parameters or {})}
    with np.errstate(all="ignore"):
        mu = spec.link.inverse(eta)
        return np.log(spec.family.mean(mu, **parameters))


def _family_parameters(fit: GlmFit) -> dict[str, Any]:
    """Return a value for each of the family's parameters besides μ.

    A constant has its fitted value. A parameter with a formula has no single value, so the family's start serves.
    """
    return {**fit.glm.spec.family.start(), **fit.predictive.parameters}


def _parameter_moves_mean(fit: GlmFit, name: str) -> bool:
    """Return whether the mean at a fixed η depends on the family's parameter `name`, as it does on a lognormal's σ.

    This is found by trying a second value of the parameter. If the mean is infinite, the answer is taken to be yes.
    """
    interval = fit.glm.spec.family.parameters[name]
    unbounded_value = to_free(interval, _family_parameters(fit)[name])
    changed_value = float(from_free(interval, unbounded_value + _TRIAL_PARAMETER_SHIFT))

    eta = _trial_etas(fit)
    log_mean = _log_mean(fit, eta)
    changed_log_mean = _log_mean(fit, eta, {name: changed_value})
    if np.isposinf(log_mean).any():
        return True
    return not np.allclose(log_mean, changed_log_mean, rtol=0, atol=_LOG_MEAN_TOLERANCE, equal_nan=True)


def no_tariff_reason(book: Book, index: int) -> str:
    """Return the message that says why the margin at `index` has no tariff, with a remedy; or "" if it has one.

    `book` is the fit. A tariff needs a mean that is a constant times exp(η), and coefficients with finite estimates,
    except in cells without claims. A finding about a pattern in the response's zeros rules it out too.
    """
    name = book.names[index]
    margin = book.margins[index]

    reason = _not_multiplicative_reason(book, index)
    if reason:
        return f"Margin {name!r} is no product of tables: {reason}"

    *_, main_fit = margin.parts
    reason = separation_reason(main_fit)
    if reason:
        return f"Margin {name!r} has no tariff: {reason}"

    if findings_of_kind(margin.findings, FindingKind.PATTERN_OF_ZEROS):
        return (
            f"Margin {name!r} has no tariff: under the joint fit, its mean is not that of the policies that claim. "
            "Model each policy's total cost, with its count as the exposure."
        )
    return ""


def margins_with_tariffs(book: Book) -> tuple[Book | None, list[str]]:
    """Return the fit (a `Book`) with only the margins that have a tariff, and the reasons why other margins have none.

    A cost that is conditional on a count has a tariff only if that count has one too. If no margin is left, the book is
    None. The new book has no copula, which a tariff does not need.
    """
    roles = book.model.roles
    reasons = {index: no_tariff_reason(book, index) for index in roles.order}

    kept_margins = []
    for index, margin in enumerate(book.margins):
        if not any(reasons[needed] for needed in roles.conditioning_chain(index)):
            kept_margins.append(margin)

    messages = [reason for reason in reasons.values() if reason]
    if not kept_margins:
        return None, messages
    return Book(ModelResult.independent(tuple(kept_margins), book.result.n_obs, {})), messages


def _two_part_reason(book: Book, index: int) -> str:
    """Return why the mean of the two-part margin at `index` is no product of relativities, or "" if it may be one.

    That mean is P(claim) × E[amount | claim]. It is a product only if the probability is the same for every policy.
    `book` is the fit, and `occurrence` is the GLM of that probability.
    """
    specification = book.margins[index].specification
    occurrence, amount = specification.parts
    if amount.is_hurdle:
        return "the mean of a count that is not zero is not in proportion to μ. Fit the count without occurrence."
    if amount.exposure is not None and not specification.exposure_is_count:
        return (
            "the chance of a claim cannot pass 1, so exposure and relativities do not multiply it. Without "
            "occurrence, fit a count and its cost, or a tweedie."
        )

    has_constant_probability = not (occurrence.formula.terms or occurrence.formula.offsets)
    if has_constant_probability:
        return ""
    if amount.volume is None:
        return (
            "the chance of a claim cannot pass 1, so relativities do not multiply it. Use occurrence='~ 1'. Or without "
            "occurrence, fit a count and its cost, or a tweedie."
        )
    return (
        "the chance that a claim is paid cannot pass 1, so the terms of occurrence do not multiply the mean. Use "
        "occurrence='~ 1', or count only the paid claims and leave occurrence out."
    )


def _not_multiplicative_reason(book: Book, index: int) -> str:
    """Return why the mean of the margin at `index` is not a constant times exp(η), with a remedy; or "" if it is.

    `book` is the fit. A margin whose formula uses its own count is refused too, since its premium is then no frequency
    times a severity.
    """
    *occurrence_fits, fit = book.margins[index].parts
    spec = fit.glm.spec
    if occurrence_fits:
        reason = _two_part_reason(book, index)
        if reason:
            return reason

    if spec.is_truncated:
        return (
            "its mean above a threshold does not move in proportion to μ. Fit the reported amounts without truncated, "
            "or take the relativities of the law before truncation from rating_table()."
        )
    weights_change_dispersion = spec.weights is not None and "dispersion" in spec.family.parameters
    if weights_change_dispersion and _parameter_moves_mean(fit, "dispersion"):
        return "its weights change the dispersion, and so the mean. Leave them out, or use a family such as gamma."
    if book.model.variables_made_from_count(index):
        return "its formula uses its count, so the premium is not a frequency times a severity. Take the count out."

    for name in spec.formulas:
        if _parameter_moves_mean(fit, name):
            return f"the formula for its {name} moves the mean too. Leave that formula out of parameters."

    return _family_or_link_reason(fit)


def _family_or_link_reason(fit: GlmFit) -> str:
    """Return why the GLM's family and link do not make its mean proportional to exp(η), or "" if they do.

    The test is numerical, so that it serves any plugin: log E[Y] − η must be the same at several values of η.
    """
    spec = fit.glm.spec
    eta = _trial_etas(fit)
    log_constants = _log_mean(fit, eta) - eta
    if np.isposinf(log_constants).all():
        return "its fitted tail is so heavy that the mean is infinite. Cap the losses, or choose a lighter family."
    if np.ptp(log_constants) < _LOG_MEAN_TOLERANCE:
        return ""

    # In a family such as the lognormal, μ is the mean of log(y), so the default link is the one that multiplies.
    multiplicative_link = "log" if spec.family.response_link is None else spec.family.default_link
    if spec.link.name == multiplicative_link:
        return f"the mean of {spec.family.name} is not in proportion to μ. Use a family such as gamma or gb2."
    return f"under the {spec.link} link, its terms do not multiply the mean. Fit it with link={multiplicative_link!r}."
