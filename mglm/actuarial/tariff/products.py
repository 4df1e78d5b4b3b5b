"""A mean as a constant times a factor for each term, or the reason why it is not one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mglm.actuarial.tariff.unestimated import separation, stand_in_shifts, within_cells
from mglm.base.interval import from_free, to_free
from mglm.design.covariates import Covariate
from mglm.design.encodings import Factor
from mglm.design.terms import Encoding
from mglm.diagnostics.empty_cells import cells_without_claims
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.result import ModelResult
from mglm.findings import Kind, of_kind
from mglm.formula.syntax import written
from mglm.numerics import Array

# Values of η, around a usual one, at which the log of the mean must move as η does.
_SHIFTS = np.array([0.0, -1.5, -0.4, 0.7])
# A plugin's mean may come from a quadrature.
_ALIKE = 1e-6


@dataclass(frozen=True, eq=False)
class Effect:
    """What one term adds to η. `values` has an axis for each member: a factor's levels, or a covariate's columns.

    `unrated` marks the combinations of levels that have no estimate, because the fit did not see them or saw no claim
    in them. It has a length of one along covariates.
    """

    text: str
    members: tuple[Encoding, ...]
    values: Array
    unrated: Array | None = None

    @property
    def keys(self) -> list[str]:
        return [member.variable.key for member in self.members]


@dataclass(frozen=True, eq=False)
class Product:
    """One GLM, the log of whose mean for a unit of exposure is `constant` plus its effects."""

    fit: GlmFit
    constant: float

    @classmethod
    def of(cls, book: Book, index: int) -> "Product":
        if reason := obstacle(book, index):
            others = [name for i, name in enumerate(book.names) if not obstacle(book, i)]
            raise MglmError(reason + (f" One margin's own is margins[{others[0]!r}].tariff()." if others else ""))
        *occurrences, fit = book.margins[index].parts
        eta = _usual_eta(fit)
        log_chance = sum(np.log(part.glm.spec.link.inverse(part.glm.mean.reported[0])) for part in occurrences)
        return cls(fit, float(log_chance + _log_mean(fit, eta, {})[0] - eta[0]))

    @cached_property
    def effects(self) -> list[Effect]:
        """The intercept's has no members."""
        design, effects = self.fit.glm.design, []
        coefficients = np.zeros(design.width)
        coefficients[design.kept] = self.fit.glm.mean.reported
        empty = cells_without_claims(self.fit)
        for term in design.terms:
            values = term.coding @ coefficients[term.span]
            if term in empty:
                values = values + stand_in_shifts(self.fit, term, empty)
            values = values.reshape([member.size for member in term.members], order="F")
            unrated = None
            if term.text in design.unseen or (empty and term.factors):
                unrated = within_cells(term, empty)
                unrated[design.unseen.get(term.text, [])] = True
                shape = [member.size if isinstance(member, Factor) else 1 for member in term.members]
                unrated = unrated.reshape(shape, order="F")
            effects.append(Effect(term.text, term.members, values, unrated))
        offsets = design.formula.offsets
        return effects + [Effect(f"offset({written(own.node)})", (Covariate(own),), np.ones(1)) for own in offsets]

    def exposures(self, factor: Factor) -> Array:
        """By level. It is zero for one that has no claim, and so no finite estimate, and 1 where nothing is known."""
        design = self.fit.glm.design
        term = next((term for term in design.terms if term.members == (factor,)), None)
        if term is None or term.text not in self.fit.totals:
            return np.ones(factor.size)
        exposure = self.fit.totals[term.text][0]
        return np.where(cells_without_claims(self.fit).get(term, False), 0.0, exposure)


def _usual_eta(fit: GlmFit) -> Array:
    spec = fit.glm.spec
    mu, inside = np.array([0.3]), from_free(spec.family.mu_range, np.zeros(1))
    with np.errstate(all="ignore"):
        return spec.link.link(mu if spec.family.mu_range.contains(mu).all() else inside) + _SHIFTS


def _log_mean(fit: GlmFit, eta: Array, changed: Mapping[str, float]) -> Array:
    family = fit.glm.spec.family
    with np.errstate(all="ignore"):
        return np.log(family.mean(fit.glm.spec.link.inverse(eta), **{**_parameters(fit), **changed}))


def _parameters(fit: GlmFit) -> dict[str, Any]:
    """With some value for those that have a formula."""
    return {**fit.glm.spec.family.start(), **fit.predictive.parameters}


def _moves_mean(fit: GlmFit, name: str) -> bool:
    interval, eta = fit.glm.spec.family.parameters[name], _usual_eta(fit)
    other = float(from_free(interval, to_free(interval, _parameters(fit)[name]) + 0.3))
    before, after = _log_mean(fit, eta, {}), _log_mean(fit, eta, {name: other})
    return bool(np.isposinf(before).any()) or not np.allclose(before, after, 0, _ALIKE, equal_nan=True)


def obstacle(book: Book, index: int) -> str:
    """Why a margin has no tariff, with a remedy; or nothing."""
    name = book.names[index]
    if reason := _reason(book, index):
        return f"Margin {name!r} is no product of tables: {reason}"
    if reason := separation(book.margins[index].parts[-1]):
        return f"Margin {name!r} has no tariff: {reason}"
    if of_kind(book.margins[index].findings, Kind.PATTERN_OF_ZEROS):
        return (
            f"Margin {name!r} has no tariff: under the joint fit, its mean is not that of the policies that claim. "
            "Model each policy's total cost, with its count as the exposure."
        )
    return ""


def with_products(book: Book) -> tuple[Book | None, list[str]]:
    """Return the book of those margins whose premiums are products of tables, if any are, and the others' reasons."""
    reasons = {i: obstacle(book, i) for i in book.model.roles.order}
    kept = [margin for i, margin in enumerate(book.margins) if not any(map(reasons.get, book.model.roles.chain(i)))]
    products = Book(ModelResult.independent(tuple(kept), book.result.n_obs, {})) if kept else None
    return products, [reason for reason in reasons.values() if reason]


def _varying_chance(book: Book, index: int) -> str:
    """Return why a two-part margin's chance is no constant factor of its mean, or nothing if it is one."""
    specification = book.margins[index].specification
    occurrence, amount = specification.parts
    if amount.is_hurdle:
        return "the mean of a count that is not zero is not in proportion to μ. Fit the count without occurrence."
    if amount.exposure is not None and not specification.exposure_is_count:
        return (
            "the chance of a claim cannot pass 1, so exposure and relativities do not multiply it. Without "
            "occurrence, fit a count and its cost, or a tweedie."
        )
    if not (occurrence.formula.terms or occurrence.formula.offsets):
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


def _reason(book: Book, index: int) -> str:
    margin = book.margins[index]
    *occurrences, fit = margin.parts
    spec = fit.glm.spec
    if occurrences and (reason := _varying_chance(book, index)):
        return reason
    if spec.is_truncated:
        return (
            "its mean above a threshold does not move in proportion to μ. Fit the reported amounts without truncated, "
            "or take the relativities of the law before truncation from rating_table()."
        )
    if book.model.made_from_count(index):
        return "its formula uses its count, so the premium is not a frequency times a severity. Take the count out."
    for name in (name for name in spec.formulas if _moves_mean(fit, name)):
        return f"the formula for its {name} moves the mean too. Leave that formula out of parameters."
    if spec.weights is not None and "dispersion" in spec.family.parameters and _moves_mean(fit, "dispersion"):
        return "its weights change the dispersion, and so the mean. Leave them out, or use a family such as gamma."
    eta = _usual_eta(fit)
    gaps = _log_mean(fit, eta, {}) - eta
    if np.isposinf(gaps).all():
        return "its fitted tail is so heavy that the mean is infinite. Cap the losses, or choose a lighter family."
    if not np.ptp(gaps) < _ALIKE:
        usual = "log" if spec.family.response_link is None else spec.family.default_link
        if spec.link.name == usual:
            return f"the mean of {spec.family.name} is not in proportion to μ. Use a family such as gamma or gb2."
        return f"under the {spec.link} link, its terms do not multiply the mean. Fit it with link={usual!r}."
    return ""
