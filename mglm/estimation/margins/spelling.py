"""Writes a margin in the names that its data give to the columns, so that its rules can compare names as written."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mglm.errors import MglmError, concerning
from mglm.estimation.margins.specification import Specification
from mglm.frame.names import Names


def spelt(margin: Specification, names: Names) -> Specification:
    """Return the margin with one name for each column in all its arguments. The margin's own name does not change."""
    margin = margin.among(names.headers)
    columns = set(margin.needs.uses)
    if margin.main.per_claim is not None:
        columns.update(margin.main.per_claim.uses)
    if columns.isdisjoint(names.spellings):
        return margin
    with concerning(names.explanation):
        respelt = replace(margin, **_respelt_arguments(margin, names))
        respelt.check_rules_hold()
        for spec in respelt.specs:
            spec.formula.check_free_of(spec.response)
            if spec.response in (spec.exposure, spec.weights):
                raise MglmError(f"{spec.owner} has its own response as its exposure or weight. Name another column.")
    return respelt


def _respelt_arguments(margin: Specification, names: Names) -> dict[str, Any]:
    arguments: dict[str, Any] = {argument: names.argument(text) for argument, text in margin.expressions.items()}
    arguments["formula"] = names.formula(margin.formula)
    arguments["occurrence"] = names.formula(margin.occurrence)
    if margin.parameters is not None:
        arguments["parameters"] = {name: names.formula(text) for name, text in margin.parameters.items()}
    prefixes = [f"{name}." for spec in margin.parts for name in (spec.role, *spec.formulas)]
    for argument in ("contrasts", "monotone", "fixed"):
        settings = getattr(margin, argument)
        if isinstance(settings, Mapping):
            arguments[argument] = _respelt_settings(argument, settings, names, prefixes)
    if names.spellings.keys() & margin.main.response.uses:
        arguments["name"] = margin.main.name
    return arguments


def _respelt_settings(argument: str, settings: Mapping[str, Any], names: Names, prefixes: list[str]) -> dict[str, Any]:
    """Return an argument that has a setting for each column, such as `monotone`."""
    respelt: dict[str, Any] = {}
    for key, setting in settings.items():
        column = _respelt_key(key, names, prefixes)
        if respelt.setdefault(column, setting) != setting:
            raise MglmError(f"{argument} has two different settings for {column!r}. Keep one.")
    return respelt


def _respelt_key(key: str, names: Names, prefixes: list[str]) -> str:
    """Return the key of a setting. It is a column or a term, and may follow the name of a formula and a dot."""
    if key in names.spellings:
        return names.column(key)
    for prefix in prefixes:
        if key.startswith(prefix):
            return prefix + _respelt_key(key.removeprefix(prefix), names, [])
    if "(" in key:
        # A column's name with a bracket in it need not be a term.
        with suppress(MglmError):
            return names.formula(key)
    return key
