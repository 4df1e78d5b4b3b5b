"""A margin's arguments, checked and turned into the specifications of its GLMs. Names become objects here."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.contrast import Contrast
from mglm.base.family import Family, fixed, has_dispersion
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.errors import MglmError, check_choice, concerning, suggestion
from mglm.estimation.margins import shaping
from mglm.estimation.margins.estimators.estimation import CLOSED, ESTIMATORS
from mglm.estimation.margins.estimators.power_solvers import check_solver
from mglm.formula.syntax import written
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Kind, Variable, as_column
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array

_KINDS: dict[str, Kind] = {"censored": "truth", "truncated": "threshold"}


@dataclass(eq=False)
class Specification:
    """The arguments of a `Margin`. Only a model can tell that the `exposure_is_count`, and users never write that."""

    formula: str
    family: Any
    link: Any = None
    exposure: str | None = None
    weights: str | None = None
    contrasts: Any = "treatment"
    constraints: Any = None
    estimator: str = "auto"
    occurrence: str | None = None
    censored: str | None = None
    truncated: str | None = None
    parameters: Mapping[str, str] | None = None
    name: str | None = None
    monotone: Mapping[str, str] | None = None
    fixed: Mapping[str, Mapping[Any, float]] | None = None
    per_claim: str | None = None
    exposure_is_count: bool = False
    specs: tuple[GlmSpec, ...] = field(init=False)

    def __post_init__(self) -> None:
        formula = parse_formula(self.formula)
        assert formula.response is not None
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise MglmError(f"A margin's name must be text that is not blank, not {self.name!r}.")
        if self.name == "total":
            raise MglmError("Tables of premiums and risk call the sum of all responses 'total'. Choose another name.")
        name = self.name or formula.response.name
        with concerning(f"Margin {name!r}"):
            main = self._glm_spec(formula, name, formula.response)
            _check_per_claim(main)
            self.specs = (main,) if self.occurrence is None else _two_parts(main, self.occurrence)
            if self.monotone is not None or self.fixed is not None:
                self.specs = shaping.with_rules(self.specs, self.monotone, self.fixed)
            if self.occurrence is not None and self.exposure_is_count:
                _check_nil_claims(main)
                self.specs = (GlmSpec.with_nil_claims(*self.specs),)
            _check_contrasts(self.specs)
            _check_learning(self.specs)
            _check_laws(self.specs[-1])

    def _glm_spec(self, formula: Formula, name: str, response: Variable) -> GlmSpec:
        family = registry.family(self.family)
        link = registry.link(family.default_link if self.link is None else self.link)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_solver(self.estimator, family, link)
        variables: dict[str, Any] = {
            argument: Variable.of_text(text, argument, _KINDS.get(argument, "number"))
            for argument, text in self.expressions.items()
            if text is not None
        }
        return GlmSpec(
            formula,
            name,
            response,
            family,
            link,
            _contrasts(self.contrasts),
            constraints=None if self.constraints is None else _matrix(self.constraints),
            estimator=self.estimator,
            formulas={} if self.parameters is None else _formulas(self.parameters, family, response),
            exposure_is_count=self.exposure_is_count,
            **variables,
        )

    def check_rules_hold(self) -> None:
        """Refuse `monotone` or `fixed` where another formula could undo it. A saved model is not held to this."""
        with concerning(f"Margin {self.main.name!r}"):
            shaping.check_rules_hold(self.parts, self.monotone, self.fixed)

    @property
    def main(self) -> GlmSpec:
        return self.specs[-1]

    @property
    def parts(self) -> tuple[GlmSpec, ...]:
        """The GLMs as users see them: one, or an occurrence and an amount."""
        return _parts(self.specs)

    @property
    def needs(self) -> RequiredColumns:
        others = dict.fromkeys(variable for spec in self.specs for variable in spec.inputs)
        covariates = tuple(variable for spec in self.specs for variable in spec.covariates)
        main = self.main
        owner = f"Margin {main.name!r}"
        return RequiredColumns(
            owner, main.response, tuple(others), main.exposure, covariates, main.counts, main.per_claim
        )

    @property
    def expressions(self) -> dict[str, str | None]:
        """The arguments that are a column or an expression."""
        return {name: getattr(self, name) for name in ("exposure", "weights", "censored", "truncated", "per_claim")}

    def among(self, headers: Collection[str]) -> "Specification":
        """With any argument that is exactly one of these names taken as that column."""
        texts: dict[str, Any] = {name: as_column(text, headers) for name, text in self.expressions.items()}
        return self if texts == self.expressions else replace(self, **texts)

    def with_formulas(self, specs: Sequence[GlmSpec]) -> "Specification":
        """With the formulas of these GLMs, and without the settings of columns that they no longer have."""
        specs = _parts(specs)
        *first, main = specs
        names = {None, *(variable.name for spec in specs for variable in spec.covariates)}
        return replace(
            self,
            formula=str(main.formula),
            contrasts={name or "*": contrast for name, contrast in main.contrasts.items() if name in names},
            occurrence=str(first[0].formula) if first else None,
            parameters={name: str(formula) for name, formula in main.formulas.items()} or None,
            monotone=shaping.still_named(self.parts, specs, self.monotone),
        )

    def written(self) -> dict[str, Any]:
        """The arguments as text and lists, without those that have their default."""
        main = self.main
        contrasts = {name or "*": str(contrast) for name, contrast in main.contrasts.items()}
        spelt = {
            "family": str(main.family),
            "link": self.link and str(main.link),
            "contrasts": contrasts if len(contrasts) > 1 else contrasts["*"],
            "constraints": None if main.constraints is None else main.constraints.tolist(),
            "parameters": dict(self.parameters) if self.parameters else None,
            "monotone": dict(self.monotone) if self.monotone else None,
            "fixed": shaping.spelt(self.fixed) if self.fixed else None,
        }
        arguments = (f for f in fields(self) if f.init and f.name != "exposure_is_count")
        values = ((f, spelt.get(f.name, getattr(self, f.name))) for f in arguments)
        return {f.name: value for f, value in values if value != f.default}


def knowing_their_counts(margins: Sequence[Specification]) -> list[Specification]:
    """Return the margins of a model, where each knows whether its exposure is the response of another."""
    known = []
    for margin in margins:
        is_count = any(other is not margin and other.main.response == margin.main.exposure for other in margins)
        known.append(margin if is_count == margin.exposure_is_count else replace(margin, exposure_is_count=is_count))
    return known


def _parts(specs: Sequence[GlmSpec]) -> tuple[GlmSpec, ...]:
    return tuple(part for spec in specs for part in spec.parts)


def _contrasts(given: Any) -> dict[str | None, Contrast]:
    """By column; None, which users write as "*", stands for all the others."""
    named = {"*": "treatment", **given} if isinstance(given, Mapping) else {"*": given}
    return {None if name == "*" else name: registry.contrast(spec) for name, spec in named.items()}


def _check_contrasts(specs: tuple[GlmSpec, ...]) -> None:
    names = [variable.name for spec in specs for variable in spec.covariates]
    for name in specs[-1].contrasts:
        if name is not None and name not in names:
            raise MglmError(f"contrasts names {name!r}, which is not in the formula. {suggestion(name, names)}")


def _check_learning(specs: tuple[GlmSpec, ...]) -> None:
    main, what = specs[-1], "s(), credibility(), fuse(), monotone or fixed"
    if any(spec.learns for spec in specs) and main.estimator not in ("auto", "mle"):
        raise MglmError(f"estimator={main.estimator!r} cannot fit {what}. Use 'auto' or 'mle'.")
    if main.formula.learns and main.constraints is not None:
        raise MglmError(f"constraints do not go with {what}. Use contrasts to choose the bases instead.")


def _formulas(given: Any, family: Family, response: Variable) -> dict[str, Formula]:
    """In the family's order."""
    if not isinstance(given, Mapping):
        raise MglmError("parameters must map a parameter's name to its formula, as in {'dispersion': '~ Area'}.")
    formulas = {}
    for name, text in given.items():
        if name not in family.parameters:
            others = suggestion(str(name), family.parameters) if family.parameters else "It has none: leave it out."
            raise MglmError(f"parameters names {name!r}, which is no parameter of {family.name} besides μ. {others}")
        if name in fixed(family):
            raise MglmError(f"The {name} is fixed by {family}, and has a formula too. Keep one of the two.")
        if not isinstance(text, str):
            raise MglmError(
                f"parameters takes a formula such as '~ Area', not {text!r}. To fix the {name}, write "
                f"family='{family.name}({name}=…)'."
            )
        with concerning(f"the formula for {name}"):
            formulas[name] = parse_formula(text, response=False)
            formulas[name].check_free_of(response)
        if not traits(family).takes_rows(name):
            raise MglmError(
                f"The {family.name} family cannot take a {name} that differs from row to row, and so no formula for "
                "it. Leave it out of parameters, or make the plugin's methods accept an array."
            )
    return {name: formulas[name] for name in family.parameters if name in formulas}


def _matrix(constraints: Any) -> Array:
    try:
        matrix = np.atleast_2d(np.array(constraints, dtype=float))
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise MglmError("constraints must be a matrix of numbers, with a row for each constraint.")
    return matrix


def _two_parts(main: GlmSpec, occurrence: str) -> tuple[GlmSpec, GlmSpec]:
    family = main.family
    if family.zero_mass or family.support.low < 0:
        raise MglmError(
            f"occurrence needs counts or positive amounts, and {family.name} can itself give zero or less. "
            "Use gamma or inverse_gaussian, or leave occurrence out."
        )
    if main.truncated is not None:
        raise MglmError(
            "occurrence is for data with zeros, and truncated for data without its small values. Leave truncated out "
            "if the data have zeros, and otherwise occurrence. The chance of a zero says nothing of how many losses "
            "lie below a threshold, and a count with occurrence is truncated at zero already."
        )
    closed = main.estimator in CLOSED and main.exposure is None
    formula = parse_formula(occurrence, response=False)
    formula.check_free_of(main.response)
    return main.two_parts(formula, main.estimator if closed or main.estimator == "auto" else "mle")


def has_totals(family: Family) -> bool:
    """Return whether the average of several amounts follows the family too, with a smaller dispersion."""
    return family.exposure_law == "average" and has_dispersion(family)


def _check_nil_claims(spec: GlmSpec) -> None:
    """Refuse a family under which the paid claims among a count have no total."""
    assert spec.exposure is not None
    family = spec.family
    count = spec.exposure.name
    if family.discrete:
        raise MglmError(
            f"Its exposure is the count {count!r}. With occurrence, each of those claims would have a hurdle count, "
            f"and a sum of those has no {family.name} distribution. Leave occurrence out."
        )
    if not (has_totals(family) and family.has_likelihood):
        raise MglmError(
            f"Its exposure is the count {count!r}, so with occurrence it is the sum of the claims that are paid. The "
            f"{family.name} family has no distribution for such a sum. Use gamma or inverse_gaussian"
            + f", or write per_claim={count!r} in place of exposure" * family.has_likelihood
            + "."
        )


def _check_per_claim(spec: GlmSpec) -> None:
    if spec.per_claim is None:
        return
    if spec.family.discrete or not spec.family.has_likelihood:
        raise MglmError(
            f"per_claim needs a law for the amount of one claim, which {spec.family.name} is not. Use a family such as "
            f"gamma or gb2; or for a count among those claims, exposure={spec.per_claim.name!r} instead."
        )
    if spec.exposure is not None:
        raise MglmError(
            "per_claim already says how many claims a policy has. Leave exposure out here, and give it to the margin "
            "of the count."
        )
    if not spec.per_claim.uses or spec.per_claim.reveals(spec.response):
        raise MglmError(f"per_claim must name the policies' count of claims, not {spec.per_claim.name!r}.")


def _instead_of_exposure(spec: GlmSpec) -> str:
    assert spec.exposure is not None
    offset = f"put offset(log({written(spec.exposure.node)})) in the formula instead"
    if spec.family.discrete:
        return f"Leave exposure out, and {offset}."
    name = spec.exposure.name
    zeros = "" if spec.family.zero_mass or spec.family.support.low < 0 else " and some rows have no claim, add "
    timed = f"{zeros}occurrence='~ …'; without such rows," if zeros else ","
    return f"If {name!r} counts claims, write per_claim={name!r} in place of exposure. If it is a time{timed} {offset}."


def _check_laws(spec: GlmSpec) -> None:
    family: Family = spec.family
    lawless = family.exposure_law is None or (family.exposure_law == "average" and not has_dispersion(family))
    if spec.takes_exposure and lawless:
        raise MglmError(f"The {family.name} family has no law for a total over exposure. {_instead_of_exposure(spec)}")
    if spec.censored is not None and family.discrete:
        raise MglmError(f"censored is for continuous families, and {family.name} is for counts. Leave it out.")
    if spec.truncated is not None and spec.truncated.reveals(spec.response):
        raise MglmError(
            f"truncated uses the response {spec.response.name!r}, but must be known before the loss is. Give the "
            "deductible's column, or a constant."
        )
    if spec.is_truncated and spec.is_yes_or_no:
        raise MglmError("A single trial that is known to exceed zero says nothing. Give the trials as exposure.")
    if not family.has_likelihood and not spec.by_variance:
        raise MglmError(
            f"censored, truncated and parameters need a likelihood, and {family.name} has none. Leave them out, or "
            "use a family such as negative_binomial or tweedie."
        )
    if spec.estimator not in ("auto", "mle") and not spec.by_variance:
        reasons = {
            "a total with nil claims": spec.has_nil_claims,
            "censored rows": spec.censored,
            "a truncated response": spec.is_truncated,
            "a formula for a second parameter": spec.formulas,
        }
        reason = next(filter(reasons.get, reasons), f"{family.name}, which has no variance function")
        raise MglmError(f"estimator={spec.estimator!r} cannot fit {reason}. Use 'auto' or 'mle'.")


def prior_weights_give_same_means(margin: Specification) -> bool:
    """Whether prior weights give the means that repeated rows would.

    They do not reach the occurrence of a claim. And they divide a dispersion, on which a lognormal's mean depends, and
    so does any fit that needs more than the variance function.
    """
    if margin.occurrence is not None:
        return False
    family = margin.main.family
    return not has_dispersion(family) or (margin.main.by_variance and family.response_link is None)
