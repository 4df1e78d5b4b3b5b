"""The arguments `monotone` and `fixed`, checked and turned into rules of the formulas that they name."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mglm.base.link import Link
from mglm.data.columns import label_of
from mglm.distributions.model.rows import GlmSpec
from mglm.engine.predictor import formula_link
from mglm.errors import MglmError, check_choice, listing, shorten, suggestion
from mglm.estimation.margins.moving import direction_of_mu, direction_of_parameter
from mglm.estimation.margins.relativities import formula_meaning, meaning
from mglm.formula.syntax import Call, LiteralValue, Name, Node
from mglm.formula.terms import Formula, ShapeRule, term_text
from mglm.formula.variables import Variable


class _Place(NamedTuple):
    """A formula: that of μ in one of a margin's GLMs, or that of a `parameter`."""

    spec: GlmSpec
    parameter: str

    @property
    def prefix(self) -> str:
        return f"{self.parameter or self.spec.role}."

    @property
    def formula(self) -> Formula:
        return self.spec.formulas[self.parameter] if self.parameter else self.spec.formula

    @property
    def link(self) -> Link:
        name = self.parameter
        return formula_link(name, self.spec.family.parameters[name]) if name else self.spec.link

    @property
    def has_ratios(self) -> bool:
        return (formula_meaning(self.link) if self.parameter else meaning(self.spec))[1]

    def reading(self, name: str) -> list[Variable]:
        """The variables that this name means, or that read that column."""
        variables = self.formula.variables
        meant = [v for v in variables if name in (v.name, v.described, v.key)]
        columns = {column for variable in meant for column in variable.uses} or {name}
        return [v for v in variables if v in meant or columns.intersection(v.uses)]


def with_rules(specs: Sequence[GlmSpec], monotone: Any, fixed: Any) -> tuple[GlmSpec, ...]:
    places, rules = _places(specs), []
    for name, direction in _items(monotone, "monotone", "{'bonus': 'increasing'}"):
        check_choice(f"direction for {name!r}", direction, ["increasing", "decreasing"])
        rules += [(place, _monotone(place, bare, direction)) for place, bare in _named(places, name, "monotone")]
    for name, relativities in _items(fixed, "fixed", "{'fuel': {'diesel': 1.1}}"):
        (place, bare), *others = _named(places, name, "fixed")
        if others:
            choices = " or ".join(repr(own.prefix + bare) for own, _ in [(place, bare), *others])
            raise MglmError(f"fixed names {name!r}, which is in several formulas. Say which is meant: {choices}.")
        rules.append((place, _fixed(place, bare, relativities)))

    def ruled(place: _Place) -> Formula:
        return replace(place.formula, rules=tuple(rule for own, rule in rules if own == place))

    return tuple(
        replace(spec, formula=ruled(_Place(spec, "")), formulas={n: ruled(_Place(spec, n)) for n in spec.formulas})
        for spec in specs
    )


def check_rules_hold(specs: Sequence[GlmSpec], monotone: Any, fixed: Any) -> None:
    """Refuse a rule on the mean that another of the margin's formulas could undo.

    This is apart from `with_rules`, which also reads saved models back.
    """
    places = _places(specs)
    for argument, entries in (("monotone", monotone), ("fixed", fixed)):
        for name in entries or {}:
            ruled = _matches(places, name)
            place, column = ruled[0]
            if place.parameter:
                continue
            # With a prefix, the name asks for the mean of that part alone.
            affected = [other for other in places if column == name or other.spec is place.spec]
            sign = 0 if argument == "fixed" else 1 if entries[name] == "increasing" else -1
            for other in affected:
                if all(other != bound for bound, _ in ruled):
                    _check_not_undone(place.reading(column)[0], other, argument, sign)


def _check_not_undone(variable: Variable, other: _Place, argument: str, sign: int) -> None:
    """Refuse if the `other` formula moves the mean along the variable, unless a rule keeps that move to this `sign`."""
    columns = set(variable.uses)
    terms = [term for term in other.formula.variables if columns.intersection(term.uses)]
    offsets = [offset for offset in other.formula.offsets if columns.intersection(offset.uses)]
    if not terms and not offsets:
        return
    # The relativities that are fixed are those of the rating table, which come before any truncation.
    before_truncation = argument == "fixed"
    on_mean = direction_of_parameter(other.spec, other.parameter, before_truncation) if other.parameter else None
    if on_mean == 0:
        return
    remedy = f"Take {variable.described!r} out of that formula"
    if sign and on_mean and not offsets and [term.node for term in terms] == [variable.node]:
        needed = "increasing" if sign == on_mean else "decreasing"
        if _monotone(other, variable.described, needed) in other.formula.rules:
            return
        remedy += f", or add {other.prefix + variable.described!r}: {needed!r} to monotone"
    raise MglmError(
        f"{argument} binds {variable.described!r} in one formula, but the formula for {other.prefix[:-1]} reads it "
        f"too. That formula also moves the mean, and could undo what {argument} asks. {remedy}."
    )


def still_named(
    before: Sequence[GlmSpec], after: Sequence[GlmSpec], given: Mapping[str, Any] | None
) -> dict[str, Any] | None:
    """Return those of an argument's entries whose column is still in a formula that they bound before."""

    def formulas(specs: Sequence[GlmSpec], name: str) -> set[str]:
        return {place.prefix for place, _ in _matches(_places(specs), name)}

    entries = (given or {}).items()
    return {name: setting for name, setting in entries if formulas(before, name) & formulas(after, name)} or None


def spelt(fixed: Mapping[str, Mapping[Any, Any]]) -> dict[str, dict[str, float]]:
    return {name: {label_of(level): float(x) for level, x in own.items()} for name, own in fixed.items()}


def _places(specs: Sequence[GlmSpec]) -> list[_Place]:
    return [_Place(spec, name) for spec in specs for name in ("", *spec.formulas)]


def _items(given: Any, argument: str, example: str) -> Iterator[tuple[str, Any]]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise MglmError(f"{argument} must be a mapping by column, as in {example}, not {shorten(repr(given))}.")
    return iter((given or {}).items())


def _matches(places: list[_Place], name: str) -> list[tuple[_Place, str]]:
    """A bare name means the formulas of the mean, and only if it is in none of those, a parameter's."""
    bare = [(place, name) for place in places if place.reading(name)]
    prefixed = [(p, name.removeprefix(p.prefix)) for p in places if name.startswith(p.prefix)]
    return (
        [own for own in bare if not own[0].parameter] or bare or [(p, rest) for p, rest in prefixed if p.reading(rest)]
    )


def _named(places: list[_Place], name: str, argument: str) -> list[tuple[_Place, str]]:
    if not (found := _matches(places, name)):
        names = dict.fromkeys(variable.described for place in places for variable in place.formula.inputs)
        remedy = suggestion(name, names) if names else "Add it there."
        raise MglmError(f"{argument} names {name!r}, which is not in the formula. {remedy}")
    return found


def _rises_with(node: Node, column: str) -> bool:
    match node:
        case Call("log" | "sqrt" | "exp" | "I" | "min" | "max", arguments):
            return all(isinstance(own, LiteralValue) or _rises_with(own, column) for own in arguments)
    return node == Name(column)


def _monotone(place: _Place, name: str, direction: str) -> ShapeRule:
    variable, *others = place.reading(name)
    if others or variable.learning == "credibility":
        raise MglmError(
            f"monotone cannot keep {name!r} in order through {listing(v.key for v in (variable, *others))}. Give the "
            "column one term: s(), cut(), fuse() or an ordered factor."
        )
    _check_no_offset(place, variable, "monotone")
    if name not in (variable.name, variable.described, variable.key) and not _rises_with(variable.node, name):
        raise MglmError(f"monotone names {name!r}, but the term is of {variable.described!r}. Name that instead.")
    link = place.link
    rising = link.inverse_derivative(link.link(np.array([0.5])))[0] if not place.parameter else _slope(link)
    if not place.parameter:
        rising *= direction_of_mu(place.spec.family)
    return ShapeRule(variable.key, direction=1 if (direction == "increasing") == (rising > 0) else -1)


def _check_no_offset(place: _Place, variable: Variable, argument: str) -> None:
    if any(set(offset.uses).intersection(variable.uses) for offset in place.formula.offsets):
        raise MglmError(
            f"An offset reads {variable.described!r} too, and could undo what {argument} asks. Remove one of the two."
        )


def _slope(link: Link) -> float:
    return float(np.diff(link.inverse(np.array([0.0, 1.0])))[0])


def _fixed(place: _Place, name: str, relativities: Any) -> ShapeRule:
    variable, *others = place.reading(name)
    if others or variable.learning:
        raise MglmError(
            f"fixed cannot hold the relativities of {name!r} beside {listing(v.key for v in others or [variable])}. "
            "Give the column one plain term, and merge levels with group() if need be."
        )
    _check_no_offset(place, variable, "fixed")
    if shared := [term_text(term) for term in place.formula.terms if variable in term and len(term) > 1]:
        raise MglmError(
            f"fixed cannot hold the relativities of {name!r}, since {listing(shared)} would change them. Take "
            f"{name!r} out of its interactions."
        )
    numbers = isinstance(relativities, Mapping) and all(
        isinstance(x, Real) and not isinstance(x, bool) and np.isfinite(float(x)) for x in relativities.values()
    )
    if not (numbers and relativities):
        raise MglmError(
            f"fixed must map each level of {name!r} to a number, as in {{'diesel': 1.1}}, not "
            f"{shorten(repr(relativities))}."
        )
    if place.has_ratios and min(relativities.values()) <= 0:
        raise MglmError(f"The relativities of {name!r} are ratios, and so must be positive: 0.9 is a discount of 10%.")
    effects = {
        level: float(np.log(x)) if place.has_ratios else x for level, x in spelt({name: relativities})[name].items()
    }
    if len(effects) < len(relativities):
        raise MglmError(f"fixed names a level of {name!r} twice, in {shorten(repr(relativities))}. Keep one.")
    return ShapeRule(variable.key, effects=effects)
