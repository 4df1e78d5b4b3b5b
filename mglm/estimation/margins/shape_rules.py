"""The arguments `monotone` and `fixed`, checked and turned into rules of the formulas that they name.

Both are mappings by column. A key may start with a prefix such as "occurrence." or "dispersion.", to pick a formula.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mglm.base.link import Link
from mglm.data.columns import label_of
from mglm.distributions.model.rows import GlmSpec
from mglm.engine.predictor import formula_link
from mglm.errors import MglmError, check_choice, listing, shorten, suggestion
from mglm.estimation.margins.mean_directions import direction_of_mu, direction_of_parameter
from mglm.estimation.margins.relativities import parameter_relativity_meaning, relativity_meaning
from mglm.formula.syntax import Call, LiteralValue, Name, Node
from mglm.formula.terms import Formula, ShapeRule, term_text
from mglm.formula.variables import Variable

# Functions that never fall when an argument rises.
_INCREASING_FUNCTIONS = ("log", "sqrt", "exp", "I", "min", "max")


class _MarginFormula(NamedTuple):
    """One of a margin's formulas.

    Attributes:
        spec: The GLM that has the formula.
        parameter: The parameter that the formula predicts, or "" for μ.
    """

    spec: GlmSpec
    parameter: str

    @property
    def label(self) -> str:
        """Return what users call this formula: the name of its parameter, or for μ the GLM's role, such as "amount"."""
        return self.parameter or self.spec.role

    @property
    def prefix(self) -> str:
        """Return the text that picks this formula at the start of a key, such as "dispersion."."""
        return f"{self.label}."

    @property
    def formula(self) -> Formula:
        return self.spec.formulas[self.parameter] if self.parameter else self.spec.formula

    @property
    def link(self) -> Link:
        """Return the link of this formula. For a parameter other than μ, it follows from the parameter's range."""
        if not self.parameter:
            return self.spec.link
        return formula_link(self.parameter, self.spec.family.parameters[self.parameter])

    @property
    def has_ratios(self) -> bool:
        """Return whether this formula's relativities are ratios, exp(Δη), and not the differences Δη themselves."""
        if self.parameter:
            return parameter_relativity_meaning(self.link).is_ratio
        return relativity_meaning(self.spec).is_ratio

    @property
    def rises_with_eta(self) -> bool:
        """Return whether what the formula models rises with η: the response's mean, or else the other parameter.

        A link is monotone, so one trial value settles its direction.
        """
        link = self.link
        if self.parameter:
            at_zero, at_one = link.inverse(np.array([0.0, 1.0]))
            return bool(at_one > at_zero)
        (mu_by_eta,) = link.inverse_derivative(link.link(np.array([0.5])))
        return bool(mu_by_eta * direction_of_mu(self.spec.family) > 0)

    def variables_for(self, name: str) -> list[Variable]:
        """Return the formula's variables that a user's name refers to, and all others that read the same columns.

        The name may be a column, such as Age, or a term, such as s(Age).
        """
        variables = self.formula.variables
        named = [variable for variable in variables if _is_name_of(name, variable)]
        columns = {column for variable in named for column in variable.uses}
        if not columns:
            columns = {name}
        return [variable for variable in variables if variable in named or columns.intersection(variable.uses)]


class _KeyMatch(NamedTuple):
    """A formula that a key of `monotone` or `fixed` refers to, and the key's `name` without that formula's prefix."""

    target: _MarginFormula
    name: str


def with_rules(specs: Sequence[GlmSpec], monotone: Any, fixed: Any) -> tuple[GlmSpec, ...]:
    """Return a margin's GLMs, with the user's arguments `monotone` and `fixed` as rules of the formulas that they name.

    `monotone` maps a column to "increasing" or "decreasing", and may bind several formulas. `fixed` maps a column to
    its levels' relativities, and must pick one formula. Either may be None.
    """
    formulas = _formulas_of(specs)
    rules: dict[_MarginFormula, list[ShapeRule]] = {target: [] for target in formulas}

    for key, direction in _checked_items(monotone, "monotone", example="{'bonus': 'increasing'}"):
        check_choice(f"direction for {key!r}", direction, ["increasing", "decreasing"])
        for target, name in _required_matches(formulas, key, "monotone"):
            rules[target].append(_monotone_rule(target, name, direction))

    for key, relativities in _checked_items(fixed, "fixed", example="{'fuel': {'diesel': 1.1}}"):
        matches = _required_matches(formulas, key, "fixed")
        target, name = matches[0]
        if len(matches) > 1:
            choices = " or ".join(repr(match.target.prefix + name) for match in matches)
            raise MglmError(f"fixed names {key!r}, which is in several formulas. Say which is meant: {choices}.")
        rules[target].append(_fixed_rule(target, name, relativities))

    def formula_with_rules(spec: GlmSpec, parameter: str) -> Formula:
        target = _MarginFormula(spec, parameter)
        return replace(target.formula, rules=tuple(rules[target]))

    ruled_specs = []
    for spec in specs:
        parameter_formulas = {parameter: formula_with_rules(spec, parameter) for parameter in spec.formulas}
        ruled_specs.append(replace(spec, formula=formula_with_rules(spec, ""), formulas=parameter_formulas))
    return tuple(ruled_specs)


def check_rules_hold(specs: Sequence[GlmSpec], monotone: Any, fixed: Any) -> None:
    """Refuse a `monotone` or `fixed` rule on the mean, if another formula of the margin's GLMs could undo it.

    For example, a lognormal's mean also moves with a formula for its dispersion. This check is separate from
    `with_rules`, which also reads saved models back.
    """
    formulas = _formulas_of(specs)
    for key, direction in (monotone or {}).items():
        _check_rule_holds(formulas, key, direction)
    for key in fixed or {}:
        _check_rule_holds(formulas, key, direction=None)


def _check_rule_holds(formulas: list[_MarginFormula], key: str, direction: str | None) -> None:
    """Refuse one rule on the mean, if any of the margin's `formulas` that the rule does not bind could undo it.

    `key` is the rule's key. `direction` is "increasing" or "decreasing" for `monotone`, and None for `fixed`.

    A rule on a parameter other than μ is never refused here.
    """
    matches = _matches(formulas, key)
    target, name = matches[0]
    if target.parameter:
        # The rule is on a parameter other than μ, which no other formula moves.
        return

    bound_formulas = [match.target for match in matches]
    has_prefix = name != key
    for other in formulas:
        # With a prefix, the key asks for the mean of that part alone.
        is_relevant = not has_prefix or other.spec is target.spec
        if is_relevant and other not in bound_formulas:
            _check_not_undone(target.variables_for(name)[0], other, direction)


def _check_not_undone(variable: Variable, other: _MarginFormula, direction: str | None) -> None:
    """Refuse if the `other` formula also moves the mean along a variable that is under a rule.

    `direction` is the way that `monotone` asks the mean to go, or None if the rule is `fixed`. The other formula is
    allowed if its parameter does not move the mean, or if a monotone rule there moves the mean the same way.
    """
    columns = set(variable.uses)
    terms = [term for term in other.formula.variables if columns.intersection(term.uses)]
    offsets = [offset for offset in other.formula.offsets if columns.intersection(offset.uses)]
    if not terms and not offsets:
        return

    # It is 1 if the mean rises with the other formula's parameter, −1 if it falls, and None if that is not known.
    effect_on_mean = None
    if other.parameter:
        # The relativities that are fixed are those of the rating table, which come before any truncation.
        effect_on_mean = direction_of_parameter(other.spec, other.parameter, before_truncation=direction is None)
    if effect_on_mean == 0:
        return

    remedy = f"Take {variable.expression_text!r} out of that formula"
    is_one_like_term = not offsets and [term.node for term in terms] == [variable.node]
    if direction is not None and effect_on_mean is not None and is_one_like_term:
        parameter_must_rise = (direction == "increasing") == (effect_on_mean > 0)
        needed_direction = "increasing" if parameter_must_rise else "decreasing"
        if _monotone_rule(other, variable.expression_text, needed_direction) in other.formula.rules:
            return
        remedy += f", or add {other.prefix + variable.expression_text!r}: {needed_direction!r} to monotone"

    argument = "fixed" if direction is None else "monotone"
    raise MglmError(
        f"{argument} binds {variable.expression_text!r} in one formula, but the formula for {other.label} reads it "
        f"too. That formula also moves the mean, and could undo what {argument} asks. {remedy}."
    )


def entries_still_in_use(
    before: Sequence[GlmSpec], after: Sequence[GlmSpec], entries: Mapping[str, Any] | None
) -> dict[str, Any] | None:
    """Return the entries of an argument such as `monotone` that still apply after a margin's formulas have changed.

    `before` and `after` are the margin's GLMs. An entry stays if its column is still in a formula that it bound before.
    The result is None if no entry stays.
    """

    def bound_labels(specs: Sequence[GlmSpec], key: str) -> set[str]:
        """Return the labels of the formulas that a key refers to."""
        return {match.target.label for match in _matches(_formulas_of(specs), key)}

    kept = {}
    for key, setting in (entries or {}).items():
        if bound_labels(before, key) & bound_labels(after, key):
            kept[key] = setting
    return kept or None


def relativities_by_label(relativities: Mapping[Any, Any]) -> dict[str, float]:
    """Return one column's fixed relativities as floats, with each level written as the text that labels it."""
    return {label_of(level): float(relativity) for level, relativity in relativities.items()}


def _formulas_of(specs: Sequence[GlmSpec]) -> list[_MarginFormula]:
    """Return all the formulas of these GLMs: for each GLM that of μ, and then those of its other parameters."""
    return [_MarginFormula(spec, parameter) for spec in specs for parameter in ("", *spec.formulas)]


def _checked_items(value: Any, argument: str, example: str) -> Iterable[tuple[str, Any]]:
    """Return the items of a user's argument that must be None or a mapping by column. A refusal shows the `example`."""
    if value is None:
        return ()
    if not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise MglmError(f"{argument} must be a mapping by column, as in {example}, not {shorten(repr(value))}.")
    return value.items()


def _is_name_of(name: str, variable: Variable) -> bool:
    """Return whether a user's name stands for this variable: as its name, as the number that it reads, or in full."""
    return name in (variable.name, variable.expression_text, variable.key)


def _matches(formulas: list[_MarginFormula], key: str) -> list[_KeyMatch]:
    """Return those of a margin's formulas that a key of `monotone` or `fixed` refers to. There may be none.

    The key is looked for first in the formulas of μ, and then in those of other parameters. Only if it is in none is it
    read as a formula's prefix and a name, as in "dispersion.Age".
    """
    unprefixed = [_KeyMatch(target, key) for target in formulas if target.variables_for(key)]
    of_mean = [match for match in unprefixed if not match.target.parameter]
    if of_mean:
        return of_mean
    if unprefixed:
        return unprefixed

    prefixed = []
    for target in formulas:
        name = key.removeprefix(target.prefix)
        if key.startswith(target.prefix) and target.variables_for(name):
            prefixed.append(_KeyMatch(target, name))
    return prefixed


def _required_matches(formulas: list[_MarginFormula], key: str, argument: str) -> list[_KeyMatch]:
    """Return the formulas that a key of the named `argument` refers to. If there is none, refuse with a suggestion."""
    matches = _matches(formulas, key)
    if not matches:
        names = dict.fromkeys(variable.expression_text for target in formulas for variable in target.formula.inputs)
        remedy = suggestion(key, names) if names else "Add it there."
        raise MglmError(f"{argument} names {key!r}, which is not in the formula. {remedy}")
    return matches


def _rises_with(expression: Node, column: str) -> bool:
    """Return whether a parsed expression is sure never to fall when the column rises.

    It must be the column itself, or an increasing function of constants and of such expressions, as in log(max(x, 1)).
    """
    match expression:
        case Call(function, arguments) if function in _INCREASING_FUNCTIONS:
            return all(isinstance(argument, LiteralValue) or _rises_with(argument, column) for argument in arguments)
    return expression == Name(column)


def _monotone_rule(target: _MarginFormula, name: str, direction: str) -> ShapeRule:
    """Return the rule that keeps a formula "increasing" or "decreasing" along the column or term with this name.

    The user's `direction` is that of the mean, or of the formula's parameter. The rule's direction is that of η, which
    is the opposite under a link that falls. Refuse unless the column enters the formula through just one term.
    """
    variables = target.variables_for(name)
    variable = variables[0]
    if len(variables) > 1 or variable.penalty_kind == "credibility":
        terms = listing(term.key for term in variables)
        raise MglmError(
            f"monotone cannot keep {name!r} in order through {terms}. Give the "
            "column one term: s(), cut(), fuse() or an ordered factor."
        )
    _check_no_offset(target, variable, "monotone")
    if not _is_name_of(name, variable) and not _rises_with(variable.node, name):
        raise MglmError(f"monotone names {name!r}, but the term is of {variable.expression_text!r}. Name that instead.")

    eta_must_rise = (direction == "increasing") == target.rises_with_eta
    return ShapeRule(variable.key, direction=1 if eta_must_rise else -1)


def _check_no_offset(target: _MarginFormula, variable: Variable, argument: str) -> None:
    """Refuse a rule of the named `argument` on a variable, if an offset in the same formula reads its column."""
    if any(set(offset.uses).intersection(variable.uses) for offset in target.formula.offsets):
        raise MglmError(
            f"An offset reads {variable.expression_text!r} too, and could undo what {argument} asks. Remove one of "
            "the two."
        )


def _fixed_rule(target: _MarginFormula, name: str, relativities: Any) -> ShapeRule:
    """Return the rule that holds some levels of the named factor at the user's `relativities`, in one formula.

    The rule has effects on the scale of η: the logs of the relativities where those are ratios, and otherwise the
    relativities themselves.
    """
    variable = _only_main_effect(target, name)

    is_mapping = isinstance(relativities, Mapping) and len(relativities) > 0
    if not (is_mapping and all(_is_finite_number(value) for value in relativities.values())):
        raise MglmError(
            f"fixed must map each level of {name!r} to a number, as in {{'diesel': 1.1}}, not "
            f"{shorten(repr(relativities))}."
        )
    are_ratios = target.has_ratios
    if are_ratios and min(relativities.values()) <= 0:
        raise MglmError(f"The relativities of {name!r} are ratios, and so must be positive: 0.9 is a discount of 10%.")

    effects = relativities_by_label(relativities)
    if len(effects) < len(relativities):
        raise MglmError(f"fixed names a level of {name!r} twice, in {shorten(repr(relativities))}. Keep one.")
    if are_ratios:
        effects = {level: float(np.log(ratio)) for level, ratio in effects.items()}
    return ShapeRule(variable.key, effects=effects)


def _only_main_effect(target: _MarginFormula, name: str) -> Variable:
    """Return the variable whose relativities `fixed` is to hold, after checking that nothing else can change them.

    The named column must enter the formula as one unpenalised main effect, and in no offset or interaction.
    """
    variable, *others = target.variables_for(name)
    if others or variable.penalty_kind:
        obstacles = others if others else [variable]
        raise MglmError(
            f"fixed cannot hold the relativities of {name!r} beside {listing(term.key for term in obstacles)}. "
            "Give the column one plain term, and merge levels with group() if need be."
        )
    _check_no_offset(target, variable, "fixed")

    interactions = [term_text(term) for term in target.formula.terms if variable in term and len(term) > 1]
    if interactions:
        raise MglmError(
            f"fixed cannot hold the relativities of {name!r}, since {listing(interactions)} would change them. Take "
            f"{name!r} out of its interactions."
        )
    return variable


def _is_finite_number(value: Any) -> bool:
    """Return whether a value is a finite real number. True and False do not count."""
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
