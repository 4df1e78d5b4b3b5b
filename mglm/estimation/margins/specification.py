"""A margin's arguments, checked and turned into the specifications of its GLMs. Names become objects here."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.contrast import Contrast
from mglm.base.family import Family, fixed_parameters_of, has_dispersion, has_totals, lacks_totals
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.errors import MglmError, check_choice, prefix_errors, suggestion
from mglm.estimation.margins import shape_rules
from mglm.estimation.margins.estimators.estimation import CLOSED_FORM_ESTIMATORS, ESTIMATORS
from mglm.estimation.margins.estimators.power_solvers import check_solver
from mglm.formula.syntax import node_text
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Variable, VariableKind, quote_if_header
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array

# The arguments that are a column or an expression, with the kind of value that each must give.
_KIND_BY_ARGUMENT: dict[str, VariableKind] = {
    "exposure": "number",
    "weights": "number",
    "censored": "truth",
    "truncated": "threshold",
    "per_claim": "number",
}
# The estimators that maximise the likelihood in general, and so can fit any margin.
_GENERAL_ESTIMATORS = ("auto", "mle")


@dataclass(eq=False)
class MarginSpec:
    """The arguments of a `Margin`, as the user wrote them. Making one checks them, and builds the margin's GLMs.

    Attributes:
        exposure_is_count: Whether the exposure is another margin's count of claims. Only a model can tell that, and
            users never write it.
        specs: The GLMs to fit: one, or an occurrence and an amount. A total with nil claims is one GLM.
    """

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
        """Check the margin's arguments, and set `specs` to the GLMs that they describe."""
        formula = parse_formula(self.formula)
        assert formula.response is not None
        _check_name(self.name)
        name = formula.response.name if self.name is None else self.name

        with prefix_errors(f"Margin {name!r}"):
            whole = self._glm_spec(formula, name, formula.response)
            _check_per_claim(whole)
            specs: tuple[GlmSpec, ...] = (whole,)
            if self.occurrence is not None:
                specs = _occurrence_and_amount(whole, self.occurrence)
            if self.monotone is not None or self.fixed is not None:
                specs = shape_rules.with_rules(specs, self.monotone, self.fixed)
            if self.occurrence is not None and self.exposure_is_count:
                # A total does not show which of its claims were paid, so the two parts share one likelihood.
                _check_nil_claims(whole)
                specs = (GlmSpec.with_nil_claims(*specs),)

            _check_contrasts(specs)
            _check_penalised_terms(specs)
            _check_family_suits_data(specs[-1])
            _check_likelihood_is_available(specs[-1])
        self.specs = specs

    def _glm_spec(self, formula: Formula, name: str, response: Variable) -> GlmSpec:
        """Return the margin as one GLM, before any split into two parts, with its names and texts made into objects."""
        family = registry.family(self.family)
        link = registry.link(family.default_link if self.link is None else self.link)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_solver(self.estimator, family, link)

        variables: dict[str, Any] = {}
        for argument, text in self.expressions.items():
            if text is not None:
                variables[argument] = Variable.of_text(text, argument, _KIND_BY_ARGUMENT[argument])
        contrasts = _contrasts_by_column(self.contrasts)
        constraints = None if self.constraints is None else _constraint_matrix(self.constraints)
        parameter_formulas = {} if self.parameters is None else _parameter_formulas(self.parameters, family, response)
        return GlmSpec(
            formula,
            name,
            response,
            family,
            link,
            contrasts,
            constraints=constraints,
            estimator=self.estimator,
            formulas=parameter_formulas,
            exposure_is_count=self.exposure_is_count,
            **variables,
        )

    def check_rules_hold(self) -> None:
        """Refuse `monotone` or `fixed` where another formula could undo it. A saved model is not held to this."""
        with prefix_errors(f"Margin {self.main_spec.name!r}"):
            shape_rules.check_rules_hold(self.parts, self.monotone, self.fixed)

    @property
    def main_spec(self) -> GlmSpec:
        """Return the GLM that has the margin's family: the only GLM, or in a two-part margin that of the amount."""
        return self.specs[-1]

    @property
    def parts(self) -> tuple[GlmSpec, ...]:
        """Return the margin's GLMs as users see them: one, or an occurrence and an amount."""
        return _as_users_see_them(self.specs)

    @property
    def required_columns(self) -> RequiredColumns:
        """Return the columns that a fit of this margin reads: the response, and the inputs of all its GLMs."""
        main_spec = self.main_spec
        distinct_inputs = dict.fromkeys(variable for spec in self.specs for variable in spec.inputs)
        return RequiredColumns(
            f"Margin {main_spec.name!r}",
            response=main_spec.response,
            other_variables=tuple(distinct_inputs),
            exposure=main_spec.exposure,
            covariates=tuple(variable for spec in self.specs for variable in spec.covariates),
            counts=main_spec.integer_variables,
            per_claim=main_spec.per_claim,
        )

    @property
    def expressions(self) -> dict[str, str | None]:
        """Return the text of each argument that is a column or an expression, such as `exposure`, or None if unset."""
        return {argument: getattr(self, argument) for argument in _KIND_BY_ARGUMENT}

    def with_exact_headers(self, headers: Collection[str]) -> "MarginSpec":
        """Return the margin with each argument that is exactly one of the data's `headers` taken as that column.

        So exposure="days/365" means a column of that name if there is one, and otherwise an expression.
        """
        texts: dict[str, Any] = {
            argument: quote_if_header(text, headers) for argument, text in self.expressions.items()
        }
        return self if texts == self.expressions else replace(self, **texts)

    def with_formulas(self, specs: Sequence[GlmSpec]) -> "MarginSpec":
        """Return the margin with the formulas of these GLMs, as after a selection of terms.

        The `contrasts` and `monotone` settings of columns that the formulas no longer have are dropped.
        """
        parts = _as_users_see_them(specs)
        main_spec = parts[-1]
        occurrence = str(parts[0].formula) if len(parts) > 1 else None
        parameters = {name: str(formula) for name, formula in main_spec.formulas.items()}

        columns = {variable.name for part in parts for variable in part.covariates}
        contrasts = {
            _contrast_key(column): contrast
            for column, contrast in main_spec.contrasts.items()
            if column is None or column in columns
        }
        return replace(
            self,
            formula=str(main_spec.formula),
            contrasts=contrasts,
            occurrence=occurrence,
            parameters=parameters or None,
            monotone=shape_rules.entries_still_in_use(self.parts, parts, self.monotone),
        )

    def plain_arguments(self) -> dict[str, Any]:
        """Return the margin's arguments as text, numbers, lists and dicts, for a file. Defaults are left out."""
        main_spec = self.main_spec
        contrasts = {_contrast_key(column): str(contrast) for column, contrast in main_spec.contrasts.items()}
        fixed_by_label = {
            name: shape_rules.relativities_by_label(levels) for name, levels in (self.fixed or {}).items()
        }
        # These arguments may have been given as objects. The others are text already.
        converted = {
            "family": str(main_spec.family),
            "link": None if self.link is None else str(main_spec.link),
            "contrasts": contrasts if len(contrasts) > 1 else contrasts["*"],
            "constraints": None if main_spec.constraints is None else main_spec.constraints.tolist(),
            "parameters": dict(self.parameters) if self.parameters else None,
            "monotone": dict(self.monotone) if self.monotone else None,
            "fixed": fixed_by_label or None,
        }

        arguments = {}
        for argument in fields(self):
            if argument.name in ("exposure_is_count", "specs"):
                continue
            value = converted.get(argument.name, getattr(self, argument.name))
            if value != argument.default:
                arguments[argument.name] = value
        return arguments


def mark_count_exposures(margins: Sequence[MarginSpec]) -> list[MarginSpec]:
    """Return the margins of a model, each with `exposure_is_count` set if its exposure is another margin's response."""
    marked_margins = []
    for margin in margins:
        is_count = any(
            other is not margin and other.main_spec.response == margin.main_spec.exposure for other in margins
        )
        if is_count != margin.exposure_is_count:
            margin = replace(margin, exposure_is_count=is_count)
        marked_margins.append(margin)
    return marked_margins


def prior_weights_give_same_means(margin: MarginSpec) -> bool:
    """Return whether prior weights would give this margin the same fitted means as repeating the rows would.

    Prior weights do not reach the model of whether a claim occurs, in a two-part margin. And they divide a dispersion,
    on which a lognormal's mean depends, and so does any fit that needs more than the variance function.
    """
    if margin.occurrence is not None:
        return False
    family = margin.main_spec.family
    if not has_dispersion(family):
        return True
    return margin.main_spec.needs_only_variance and family.response_link is None


def _as_users_see_them(specs: Sequence[GlmSpec]) -> tuple[GlmSpec, ...]:
    """Return the GLMs, with one that has nil claims split into its occurrence and its amount."""
    return tuple(part for spec in specs for part in spec.parts)


def _contrasts_by_column(argument: Any) -> dict[str | None, Contrast]:
    """Return the user's `contrasts`, one contrast or a mapping by column, as a contrast object for each column.

    The key None, which users write as "*", stands for all other columns. By default those have treatment contrasts.
    """
    by_key = {"*": "treatment", **argument} if isinstance(argument, Mapping) else {"*": argument}
    contrasts = {}
    for key, contrast in by_key.items():
        column = None if key == "*" else key
        contrasts[column] = registry.contrast(contrast)
    return contrasts


def _contrast_key(column: str | None) -> str:
    """Return the key of a column's contrast as users write it. None, for all other columns, is "*"."""
    return column or "*"


def _parameter_formulas(argument: Any, family: Family, response: Variable) -> dict[str, Formula]:
    """Return the user's `parameters`, such as {'dispersion': '~ Area'}, as parsed formulas in the family's order.

    Refuse a formula that reads the `response`, or whose parameter is unknown, is fixed, or cannot differ by row.
    """
    if not isinstance(argument, Mapping):
        raise MglmError("parameters must map a parameter's name to its formula, as in {'dispersion': '~ Area'}.")

    formulas = {}
    for name, text in argument.items():
        if name not in family.parameters:
            remedy = suggestion(str(name), family.parameters) if family.parameters else "It has none: leave it out."
            raise MglmError(f"parameters names {name!r}, which is no parameter of {family.name} besides μ. {remedy}")
        if name in fixed_parameters_of(family):
            raise MglmError(f"The {name} is fixed by {family}, and has a formula too. Keep one of the two.")
        if not isinstance(text, str):
            raise MglmError(
                f"parameters takes a formula such as '~ Area', not {text!r}. To fix the {name}, write "
                f"family='{family.name}({name}=…)'."
            )

        with prefix_errors(f"the formula for {name}"):
            formulas[name] = parse_formula(text, response=False)
            formulas[name].check_free_of(response)
        if not traits(family).can_vary_by_row(name):
            raise MglmError(
                f"The {family.name} family cannot take a {name} that differs from row to row, and so no formula for "
                "it. Leave it out of parameters, or make the plugin's methods accept an array."
            )
    return {name: formulas[name] for name in family.parameters if name in formulas}


def _constraint_matrix(constraints: Any) -> Array:
    """Return the user's linear constraints on the coefficients as a matrix of finite floats, with a row for each."""
    try:
        matrix = np.atleast_2d(np.array(constraints, dtype=float))
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise MglmError("constraints must be a matrix of numbers, with a row for each constraint.")
    return matrix


def _occurrence_and_amount(whole: GlmSpec, occurrence: str) -> tuple[GlmSpec, GlmSpec]:
    """Return the two GLMs of a hurdle model: one for the probability that the response is positive, one for its size.

    `whole` is the margin as one GLM, and `occurrence` is the text of the formula for that probability.

    It refuses a truncated response, and a family that can be negative or has its own mass at zero, as a Tweedie has.
    """
    family = whole.family
    if family.zero_mass or family.support.low < 0:
        raise MglmError(
            f"occurrence needs counts or positive amounts, and {family.name} can itself give zero or less. "
            "Use gamma or inverse_gaussian, or leave occurrence out."
        )
    if whole.truncated is not None:
        raise MglmError(
            "occurrence is for data with zeros, and truncated for data without its small values. Leave truncated out "
            "if the data have zeros, and otherwise occurrence. The chance of a zero says nothing of how many losses "
            "lie below a threshold, and a count with occurrence is truncated at zero already."
        )

    formula = parse_formula(occurrence, response=False)
    formula.check_free_of(whole.response)
    # An exposure is an offset of the occurrence, which a closed form cannot take under its link.
    keeps_closed_form = whole.estimator in CLOSED_FORM_ESTIMATORS and whole.exposure is None
    occurrence_estimator = whole.estimator if keeps_closed_form or whole.estimator == "auto" else "mle"
    return whole.two_parts(formula, occurrence_estimator)


def _check_name(name: Any) -> None:
    """Refuse a margin's name that is not text, is blank, or is reserved. None stands for the response's name."""
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise MglmError(f"A margin's name must be text that is not blank, not {name!r}.")
    if name == "total":
        raise MglmError("Tables of premiums and risk call the sum of all responses 'total'. Choose another name.")


def _check_contrasts(specs: tuple[GlmSpec, ...]) -> None:
    """Refuse a contrast for a column that is in none of the formulas of a margin's GLMs."""
    columns = [variable.name for spec in specs for variable in spec.covariates]
    for column in specs[-1].contrasts:
        if column is not None and column not in columns:
            raise MglmError(f"contrasts names {column!r}, which is not in the formula. {suggestion(column, columns)}")


def _check_penalised_terms(specs: tuple[GlmSpec, ...]) -> None:
    """Refuse terms with penalties or limits beside a special estimator, or beside the user's linear constraints."""
    main_spec = specs[-1]
    penalised_terms = "s(), credibility(), fuse(), monotone or fixed"
    if any(spec.has_penalty_or_shape_rule for spec in specs) and main_spec.estimator not in _GENERAL_ESTIMATORS:
        raise MglmError(f"estimator={main_spec.estimator!r} cannot fit {penalised_terms}. Use 'auto' or 'mle'.")
    if main_spec.formula.has_penalty_or_shape_rule and main_spec.constraints is not None:
        raise MglmError(f"constraints do not go with {penalised_terms}. Use contrasts to choose the bases instead.")


def _check_nil_claims(spec: GlmSpec) -> None:
    """Refuse a total over a count of claims, some of them nil, if the family cannot describe the paid ones.

    A nil claim is one that is not paid. The family must be continuous and have a likelihood. It must be that of an
    average claim, so its exposure cannot be a rate or a number of trials.
    """
    assert spec.exposure is not None
    family = spec.family
    count = spec.exposure.name
    if family.discrete:
        raise MglmError(
            f"Its exposure is the count {count!r}. With occurrence, each of those claims would have a hurdle count, "
            f"and a sum of those has no {family.name} distribution. Leave occurrence out."
        )
    if family.has_likelihood and (has_totals(family) or lacks_totals(family)):
        return

    remedy = "Use a family such as gamma, lognormal or gb2"
    if family.has_likelihood:
        remedy += f", or write per_claim={count!r} in place of exposure"
    raise MglmError(
        f"Its exposure is the count {count!r}, so with occurrence it is the sum of the claims that are paid. The "
        f"{family.name} family has no distribution for such a sum. {remedy}."
    )


def _check_per_claim(spec: GlmSpec) -> None:
    """Refuse a GLM of single claims unless it has a continuous distribution, no exposure, and a valid count."""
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
    if not spec.per_claim.uses or spec.per_claim.reads_all_columns_of(spec.response):
        raise MglmError(f"per_claim must name the policies' count of claims, not {spec.per_claim.name!r}.")


def _check_family_suits_data(spec: GlmSpec) -> None:
    """Refuse an exposure, a censoring or a truncation that has no meaning for this GLM's family or response."""
    family = spec.family
    if spec.takes_exposure and family.discrete and lacks_totals(family):
        assert spec.exposure is not None
        raise MglmError(
            f"The {family.name} family has no law for a total over exposure. Leave exposure out, and put "
            f"offset(log({node_text(spec.exposure.node)})) in the formula instead."
        )
    if spec.censored is not None and family.discrete:
        raise MglmError(f"censored is for continuous families, and {family.name} is for counts. Leave it out.")
    if spec.truncated is not None and spec.truncated.reads_all_columns_of(spec.response):
        raise MglmError(
            f"truncated uses the response {spec.response.name!r}, but must be known before the loss is. Give the "
            "deductible's column, or a constant."
        )
    if spec.is_truncated and spec.is_bernoulli:
        raise MglmError("A single trial that is known to exceed zero says nothing. Give the trials as exposure.")


def _check_likelihood_is_available(spec: GlmSpec) -> None:
    """Refuse a GLM that needs its full likelihood, if its family has none or its estimator uses only the variance."""
    if spec.needs_only_variance:
        return
    family = spec.family
    if not family.has_likelihood:
        raise MglmError(
            f"censored, truncated and parameters need a likelihood, and {family.name} has none. Leave them out, or "
            "use a family such as negative_binomial or tweedie."
        )
    if spec.estimator in _GENERAL_ESTIMATORS:
        return

    if spec.has_nil_claims:
        obstacle = "a total with nil claims"
    elif spec.censored is not None:
        obstacle = "censored rows"
    elif spec.is_truncated:
        obstacle = "a truncated response"
    elif spec.formulas:
        obstacle = "a formula for a second parameter"
    else:
        obstacle = f"{family.name}, which has no variance function"
    raise MglmError(f"estimator={spec.estimator!r} cannot fit {obstacle}. Use 'auto' or 'mle'.")
