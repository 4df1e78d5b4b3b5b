"""Writes a margin in the names that its data give to the columns, so that its rules can compare names as written."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mglm.errors import MglmError, prefix_errors
from mglm.estimation.margins.specification import MarginSpec
from mglm.frame.names import ColumnNames


def respell_margin(margin: MarginSpec, names: ColumnNames) -> MarginSpec:
    """Return the margin with one spelling for each column in all its arguments. The margin's name does not change.

    `names` holds the data's headers, and the spellings, such as another case, that stand for one of those headers.
    """
    margin = margin.with_exact_headers(names.exact_headers)
    columns = set(margin.required_columns.uses)
    if margin.main_spec.per_claim is not None:
        columns.update(margin.main_spec.per_claim.uses)
    if columns.isdisjoint(names.spellings):
        return margin

    # Two names may turn out to be one column, so the checks that compare names are made again.
    with prefix_errors(names.explanation):
        respelt = replace(margin, **_respell_arguments(margin, names))
        respelt.check_rules_hold()
        for spec in respelt.specs:
            spec.formula.check_free_of(spec.response)
            if spec.response in (spec.exposure, spec.weights):
                raise MglmError(f"{spec.owner} has its own response as its exposure or weight. Name another column.")
    return respelt


def _respell_arguments(margin: MarginSpec, names: ColumnNames) -> dict[str, Any]:
    """Return every argument of a margin that can name a column, with the columns spelt as the data spell them."""
    arguments: dict[str, Any] = {
        argument: names.standardise_argument(text) for argument, text in margin.expressions.items()
    }
    arguments["formula"] = names.standardise_formula(margin.formula)
    arguments["occurrence"] = names.standardise_formula(margin.occurrence)
    if margin.parameters is not None:
        arguments["parameters"] = {name: names.standardise_formula(text) for name, text in margin.parameters.items()}

    prefixes = [f"{name}." for spec in margin.parts for name in (spec.role, *spec.formulas)]
    for argument in ("contrasts", "monotone", "fixed"):
        settings = getattr(margin, argument)
        if isinstance(settings, Mapping):
            arguments[argument] = _respell_settings(argument, settings, names, prefixes)

    # A margin is named after its response by default, and must keep that name when the response is respelt.
    if names.spellings.keys() & margin.main_spec.response.uses:
        arguments["name"] = margin.main_spec.name
    return arguments


def _respell_settings(
    argument: str, settings: Mapping[str, Any], names: ColumnNames, prefixes: list[str]
) -> dict[str, Any]:
    """Return a mapping from columns to settings, such as `monotone`, with its keys spelt as the data spell them.

    `argument` is the mapping's name, for the refusal of two different settings for one column. A key may start with one
    of the `prefixes`, such as "occurrence.", which picks a formula.
    """
    respelt: dict[str, Any] = {}
    for key, setting in settings.items():
        column = _respell_key(key, names, prefixes)
        first_setting = respelt.setdefault(column, setting)
        if first_setting != setting:
            raise MglmError(f"{argument} has two different settings for {column!r}. Keep one.")
    return respelt


def _respell_key(key: str, names: ColumnNames, prefixes: list[str]) -> str:
    """Return the key of a setting, spelt as the data spell their columns.

    The key is a column or a term. It may follow one of the `prefixes`, such as "occurrence.", which stays as it is.
    """
    if key in names.spellings:
        return names.standard_name(key)
    for prefix in prefixes:
        if key.startswith(prefix):
            return prefix + _respell_key(key.removeprefix(prefix), names, prefixes=[])
    if "(" in key:
        # A column's name with a bracket in it need not be a term.
        with suppress(MglmError):
            return names.standardise_formula(key)
    return key
