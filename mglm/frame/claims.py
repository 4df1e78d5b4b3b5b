"""Single claims: their tables, and their rows once they are joined to the policies."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block, join
from mglm.data.source import Memory, Source, add_up
from mglm.data.uses import Use, Uses, merge_uses
from mglm.errors import MglmError, check_choice, concerning, shorten
from mglm.findings import Finding
from mglm.formula.variables import Variable
from mglm.frame.joining import ClaimTable
from mglm.frame.names import Names, spellings_in
from mglm.frame.preparing import Preparation, carried
from mglm.frame.reconciling import checked_counts, one_claim_each, reconcile
from mglm.frame.request import Request, RequiredColumns
from mglm.io.names import Headers
from mglm.io.opening import open_data
from mglm.io.reading.converting import Converter

_ONE_TABLE_EACH = "Check the counts, and give each margin a table of its own claims."


def key_columns(on: Any) -> tuple[str, ...]:
    names = () if on is None else tuple(on) if isinstance(on, list | tuple) else (on,)
    if not all(isinstance(name, str) for name in names):
        raise MglmError(f"on must be a column's name, or a list of names, not {shorten(repr(on))}.")
    return tuple(dict.fromkeys(names))


def is_by_margin(claims: Any) -> bool:
    """A mapping may also be one table, by column."""

    def is_table(value: Any) -> bool:
        arrow = hasattr(type(value), "columns") and not isinstance(value, pd.Series)
        return arrow or isinstance(value, str | os.PathLike | Mapping) or hasattr(type(value), "schema")

    return isinstance(claims, Mapping) and all(map(is_table, claims.values()))


def tables_of(claims: Any, on: Sequence[str], names: Sequence[str]) -> list[Any]:
    """For each margin that is `per_claim`, its table or None."""
    if claims is not None and not names:
        raise MglmError("claims is for a margin with per_claim, and there is none. Give one per_claim='its count'.")
    if claims is not None and not on:
        raise MglmError("claims needs on: the column, or the list of columns, that ties a claim to its policy.")
    if not is_by_margin(claims):
        return [claims] * len(names)
    for name in claims:
        check_choice("margin with per_claim", name, names)
    return [claims.get(name) for name in names]


@dataclass(frozen=True)
class OpenedClaims:
    """A table of claims in memory. It has the request's `columns`, each under the name that `names` gives it."""

    table: ClaimTable
    converter: Converter
    names: Names
    columns: Sequence[str]


def open_claims(request: Request, number: int, data: Any, threads: int | None) -> OpenedClaims | None:
    """Return the table for one of the request's sets of columns that have a row for each claim, if it has one."""
    if data is None:
        return None
    with concerning("The table of claims"):
        opened = open_data(data, partial(_uses_of_claims, request, number), threads, request.readings)
        table = ClaimTable(opened.source.reduce(_listed), request.on)
    names, uses = _columns_of_claims(request, number, opened.headers)
    return OpenedClaims(table, opened.converter, names, list(uses))


def _columns_of_claims(request: Request, number: int, headers: Headers) -> tuple[Names, Uses]:
    """Return what a set's names mean in a table of claims, and those of its columns that the table has."""
    exact = frozenset(text for text in request.texts if text in headers)
    required = request.spelt(Names(exact)).of_claims[number]
    assert required.response is not None
    present = {name for name in required.uses if headers.has_column(name)}
    if present.isdisjoint(required.response.uses):
        # The response is asked for all the same, so that the reader refuses its absence.
        present.update(required.response.uses)
    uses = {name: use for name, use in required.uses.items() if name in present}
    settled = [name for name in request.settled_names if name in uses]
    return Names(exact.intersection(uses), spellings_in(headers, uses, settled)), uses


def _uses_of_claims(request: Request, number: int, headers: Headers) -> Uses:
    names, uses = _columns_of_claims(request, number, headers)
    return merge_uses([names.uses(uses), dict.fromkeys(request.on, Use.LABEL)])


def _listed(block: Block) -> list[Block]:
    return [block]


@dataclass(frozen=True)
class Join:
    """Where one set of columns comes from. `from_claims` maps a column to its name in the table of claims."""

    required: RequiredColumns
    claims: OpenedClaims | None
    from_claims: Mapping[str, str]

    @classmethod
    def of(cls, required: RequiredColumns, claims: OpenedClaims | None, names: Names, policies: Headers) -> "Join":
        """A column that both tables have comes from the claims, unless a term reads it: predictions are of policies."""
        if claims is None:
            return cls(required, None, {})
        terms = {name for variable in required.covariates for name in variable.uses if policies.has_column(name)}
        stored = {names.column(name): claims.names.column(name) for name in claims.columns}
        return cls(required, claims, {name: column for name, column in stored.items() if name not in terms})

    @property
    def count(self) -> Variable:
        """The policies' count of claims."""
        assert self.required.per_claim is not None
        return self.required.per_claim

    @property
    def from_policies(self) -> dict[str, Use]:
        return {name: use for name, use in self.required.uses.items() if name not in self.from_claims}


class ClaimRows(NamedTuple):
    """One set's prepared claims, and what has to be said of them.

    `of` gives the claims of one prepared block of policies. Unless the set `has_table`, its claims are the policies
    that have exactly one.
    """

    source: Source[Block]
    converter: Converter
    preparation: Preparation
    findings: list[Finding]
    of: Callable[[Block], list[Block]]
    has_table: bool


def claim_rows(
    join: Join, given: Source[Block], policies: Source[Block], of_policies: Preparation, converter: Converter
) -> ClaimRows:
    """Return the claims of the prepared `policies`, once their counts have been checked. `given` has all policies."""
    preparation = Preparation(
        (join.required,), missing=of_policies.missing, fitting=of_policies.fitting, ranges=of_policies.ranges
    )
    with concerning(join.required.owner):
        if join.claims is None:
            findings = one_claim_each(join.required, policies)
            only_claims = partial(_only_claims, preparation, join.count)
            source = policies.map(lambda block: only_claims(block)[0])
            return ClaimRows(source, converter, preparation, findings, only_claims, has_table=False)

        if of_policies.frequency is not None:
            raise MglmError("a row that stands for several policies has no claims of its own. Leave frequency out.")
        policies.reduce(partial(_check_counts, join.count))
        findings = reconcile(join.claims.table, join.count, given, of_policies)
        claims_of = partial(_claims, preparation, join.claims.table, join.from_claims)
        blocks = policies.reduce(claims_of)
        if preparation.fitting and findings and not any(block.size for block in blocks):
            reasons = " ".join(finding.on_screen for finding in findings)
            raise MglmError(f"no claim is left to fit. {reasons} {_ONE_TABLE_EACH}")
    source = _in_order(blocks, policies.threads)
    converter = _both(converter, join.claims.converter, join.from_claims)
    return ClaimRows(source, converter, preparation, findings, claims_of, has_table=True)


def _check_counts(count: Variable, policies: Block) -> None:
    checked_counts(count, policies)


def _as_owners(policies: Block) -> Block:
    """Return the columns that policies have carried along for their claims, with each policy's position."""
    return replace(carried(policies), policy=np.arange(policies.size))


def _only_claims(preparation: Preparation, count: Variable, policies: Block) -> list[Block]:
    return [preparation(_as_owners(policies).take(np.flatnonzero(policies.columns[count.key] == 1)))]


def _claims(preparation: Preparation, table: ClaimTable, columns: Mapping[str, str], policies: Block) -> list[Block]:
    return [preparation(block) for block in table.joined(_as_owners(policies), columns)]


def _in_order(blocks: list[Block], threads: int) -> Memory[Block]:
    """Return the claims in the order of their table, and in few blocks."""
    whole = join(blocks)
    parts = whole.take(np.argsort(whole.places)).split()
    parts[0].outline = add_up(block.outline for block in blocks)
    return Memory(parts, threads)


def _both(policies: Converter, claims: Converter, from_claims: Mapping[str, str]) -> Converter:
    """Return what was found out in reading both tables. New data will be policies, so their readings come first."""
    names = {stored: name for name, stored in from_claims.items()}
    columns = {names.get(stored, stored): reading for stored, reading in claims.readings.columns.items()}
    verdicts = {names.get(stored, stored): verdict for stored, verdict in claims.verdicts.items()}
    return replace(
        policies,
        verdicts={**verdicts, **policies.verdicts},
        readings=replace(policies.readings, columns={**columns, **policies.readings.columns}),
        about_the_file=tuple(dict.fromkeys(policies.about_the_file + claims.about_the_file)),
    )
