"""Gives a response's column one spelling throughout a model.

A model's rules compare names as they are written, but a file can match two spellings to one header. So once the file
is open, the margins are written again with the response's own spelling, and pass through the same rules.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from mglm.errors import MglmError, concerning, listing
from mglm.estimation.margins import shaping
from mglm.estimation.margins.specification import Specification
from mglm.formula.syntax import Name, renamed, substituted, written

# Groups of names, each of which is one column of the data.
Synonyms: TypeAlias = Sequence[Sequence[str]]


def response_spellings(margins: Iterable[Specification], synonyms: Synonyms) -> dict[str, str]:
    """Return a mapping from each other name of a response's column to the name that the response uses."""
    columns = [name for margin in margins for name in margin.main.response.uses]
    spellings: dict[str, str] = {}
    for group in synonyms:
        chosen = next((name for name in columns if name in group), None)
        if chosen is not None:
            spellings |= {name: chosen for name in group if name != chosen}
    return spellings


def one_column(spellings: Mapping[str, str]) -> str:
    """Return the words that explain a refusal which is due to these spellings."""
    pairs = (f"{other!r} is the column {chosen!r}" for other, chosen in spellings.items())
    return f"In this data, {' and '.join(pairs)}"


def respelt_formula(formula: str, spellings: Mapping[str, str]) -> str:
    """Return a formula's text with the names replaced."""
    for other, chosen in spellings.items():
        formula = renamed(formula, other, written(Name(chosen)))
    return formula


def respelt(margin: Specification, spellings: Mapping[str, str]) -> Specification:
    """Return the margin with the names replaced in all its arguments. It keeps its own name."""
    nodes: dict[Any, Name] = {Name(other): Name(chosen) for other, chosen in spellings.items()}
    changes: dict[str, Any] = {"formula": respelt_formula(margin.formula, spellings)}
    for argument in margin.expressions:
        variable = getattr(margin.main, argument)
        if variable is not None and spellings.keys() & variable.uses:
            changes[argument] = written(substituted(variable.node, nodes.get))
    if margin.occurrence is not None:
        changes["occurrence"] = respelt_formula(margin.occurrence, spellings)
    if margin.parameters is not None:
        changes["parameters"] = {name: respelt_formula(text, spellings) for name, text in margin.parameters.items()}
    for argument in ("contrasts", "monotone", "fixed"):
        by_column = getattr(margin, argument)
        if isinstance(by_column, Mapping):
            changes[argument] = {spellings.get(name, name): setting for name, setting in by_column.items()}
    if spellings.keys() & margin.main.response.uses:
        changes["name"] = margin.main.name
    return replace(margin, **changes)


def check_own_response(margin: Specification, synonyms: Synonyms) -> None:
    """Refuse a margin that reads its own response under another name, as exposure='N' does if the file has only `n`."""
    spellings = response_spellings([margin], synonyms)
    if not spellings:
        return
    with concerning(one_column(spellings)):
        for spec in respelt(margin, spellings).specs:
            spec.formula.check_free_of(spec.response)
            if spec.response in (spec.exposure, spec.weights):
                raise MglmError(f"{spec.owner} has its own response as its exposure or weight. Name another column.")


def check_ruled_columns(margin: Specification, synonyms: Synonyms) -> None:
    """Refuse two spellings of a column that is monotone or fixed, since the rule would bind only one of them."""
    ruled = shaping.ruled_columns(margin.specs)
    used = {name for spec in margin.specs for variable in (*spec.covariates, *spec.offsets) for name in variable.uses}
    for group in synonyms:
        names = [name for name in group if name in used]
        if len(names) > 1 and ruled.intersection(names):
            raise MglmError(
                f"Margin {margin.main.name!r}: {listing(names)} are one column in this data, and monotone or fixed "
                "would bind only one of them. Write the column in one way."
            )
