"""Opens policies together with their single claims. A margin that is `per_claim` gets a source with a row for each."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block, join
from mglm.data.source import Memory, Source, add_up
from mglm.data.uses import Readings, Use, Uses, merge_uses
from mglm.errors import MglmError, NoColumn, check_choice, concerning, shorten
from mglm.findings import Finding
from mglm.formula.variables import Variable
from mglm.frame.joining import ClaimTable
from mglm.frame.opening import Plan, Prepared, open_prepared
from mglm.frame.preparing import Needs, Preparation, carried
from mglm.frame.reconciling import disagreeing, one_claim_each, reconcile
from mglm.io.names import Headers, has_column
from mglm.io.opening import open_data
from mglm.io.reading.converting import Converter

# The column of a block of claims that has the position of each one's policy in its own block.
POLICY = "\0policy"
_ONE_TABLE_EACH = "Check the counts, and give each margin a table of its own claims."


class Singles(NamedTuple):
    """One margin's claims, and what has to be said of them. `of` gives those of one block of the policies."""

    prepared: Prepared
    findings: list[Finding]
    of: Callable[[Block], list[Block]]
    has_table: bool
    # Groups of names that are one column of the table of claims.
    synonyms: Sequence[Sequence[str]] = ()


class Opening(NamedTuple):
    """`singles` are in the order of the plan's needs that have a count of claims."""

    policies: Prepared
    singles: list[Singles]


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
class _Table:
    claims: ClaimTable
    converter: Converter
    headers: Headers


def _uses(needs: Needs) -> dict[str, Use]:
    return merge_uses(variable.uses for variable in needs.variables)


def _open_table(
    table: Any, on: Sequence[str], needs: Callable[[Collection[str]], Needs], threads: int | None, fit: Readings | None
) -> _Table:
    def request(headers: Collection[str]) -> Uses:
        own = needs(headers)
        assert own.response is not None
        present = {name for name in _uses(own) if name in headers or has_column(headers, name)}
        # The response is asked for in any case, so that its absence is refused here.
        amounts = () if present.intersection(own.response.uses) else own.response.uses
        uses = {name: use for name, use in _uses(own).items() if name in present or name in amounts}
        return merge_uses([uses, dict.fromkeys(on, Use.LABEL)])

    with concerning("The table of claims"):
        opened = open_data(table, request, threads, fit)
        return _Table(ClaimTable(opened.source.reduce(_listed), on), opened.converter, opened.headers)


def _listed(block: Block) -> list[Block]:
    return [block]


def _per_claim(preparation: Preparation) -> list[Needs]:
    return [needs for needs in preparation.needs if needs.per_claim is not None]


def _count(needs: Needs) -> Variable:
    assert needs.per_claim is not None
    return needs.per_claim


def _of_policies(needs: Needs, table: _Table | None, headers: Collection[str]) -> dict[str, Use]:
    """What is read from the policies. A term's column is, if both tables have it, since predictions will be."""
    if table is None:
        return _uses(needs)
    terms = {name for variable in needs.covariates for name in variable.uses if name in headers}
    return {name: use for name, use in _uses(needs).items() if name in terms or name not in table.claims.names}


def _for_policies(
    whole: Preparation, tables: Sequence[_Table | None], on: Sequence[str], headers: Collection[str]
) -> Preparation:
    pairs = list(zip(_per_claim(whole), tables, strict=True))
    needs = [own for own in whole.needs if own.per_claim is None]
    for own, _ in pairs:
        if all(other.response != own.per_claim for other in needs):
            needs.append(Needs(own.owner, own.per_claim, (), counts=(_count(own),)))
    keys = dict.fromkeys(on if any(tables) else (), Use.LABEL)
    uses = merge_uses([whole.carried, keys, *(_of_policies(own, table, headers) for own, table in pairs)])
    rules = [
        partial(disagreeing, table.claims, _count(own)) for own, table in pairs if table and whole.missing == "drop"
    ]
    return replace(whole, needs=tuple(needs), carried=uses, disagreeing=tuple(rules))


def open_with_claims(
    data: Any,
    plan: Plan,
    texts: Iterable[object],
    claims: Sequence[Any],
    on: Sequence[str],
    threads: int | None = None,
    fit: Readings | None = None,
) -> Opening:
    """`claims` has a table, or None, for each of the plan's needs that has a count of claims."""
    names = frozenset(text for text in texts if isinstance(text, str))

    def needs(number: int, headers: Collection[str]) -> Needs:
        return _per_claim(plan(names.intersection(headers)))[number]

    tables = [
        None if table is None else _open_table(table, on, partial(needs, i), threads, fit)
        for i, table in enumerate(claims)
    ]
    known = names & {name for table in filter(None, tables) for name in table.claims.names}
    terms = {name for own in _per_claim(plan(known)) for variable in own.covariates for name in variable.uses}

    def policies_plan(headers: frozenset[str]) -> Preparation:
        return _for_policies(plan(headers & names | known), tables, on, headers)

    try:
        policies = open_prepared(data, policies_plan, names, threads, fit, optional=terms)
    except NoColumn as error:
        hint = " If it is in a table of claims, give that too, as claims." * (None in tables)
        raise MglmError(f"{error}{hint}") from None
    whole = plan(headers := policies.headers & names | known)
    singles = [
        _singles(replace(whole, needs=(own,)), table, policies)
        for own, table in zip(_per_claim(whole), tables, strict=True)
    ]
    return Opening(policies._replace(headers=headers), singles)


def _singles(whole: Preparation, table: _Table | None, policies: Prepared) -> Singles:
    (needs,), converter = whole.needs, policies.converter
    preparation = replace(whole, where=None, frequency=None, carried={} if whole.fitting else {POLICY: Use.NUMBER})
    source: Source[Block]
    with concerning(needs.owner):
        if table is None:
            findings = one_claim_each(needs, policies.source)
            of = partial(_only_claims, preparation, _count(needs))
            source = policies.source.map(lambda block: of(block)[0])
        elif whole.frequency is not None:
            raise MglmError("a row that stands for several policies has no claims of its own. Leave frequency out.")
        else:
            findings = reconcile(table.claims, _count(needs), policies)
            of = partial(_claims, preparation, table.claims, [*_of_policies(needs, table, policies.headers)])
            blocks = policies.source.reduce(of)
            if whole.fitting and findings and not any(block.size for block in blocks):
                reasons = " ".join(finding.on_screen for finding in findings)
                raise MglmError(f"no claim is left to fit. {reasons} {_ONE_TABLE_EACH}")
            source = _in_order(blocks, policies.source.threads)
            converter = _both(converter, table.converter)
    prepared = policies._replace(source=source, converter=converter, preparation=preparation)
    if table is None:
        return Singles(prepared, findings, of, has_table=False)
    from_claims = [name for name in table.converter.uses if name not in policies.converter.uses]
    return Singles(prepared, findings, of, has_table=True, synonyms=table.headers.synonyms(from_claims))


def _with_positions(policies: Block) -> Block:
    block = carried(policies)
    block.columns[POLICY] = np.arange(block.size)
    return block


def _only_claims(preparation: Preparation, count: Variable, policies: Block) -> list[Block]:
    return [preparation(_with_positions(policies).take(np.flatnonzero(policies.columns[count.key] == 1)))]


def _claims(preparation: Preparation, table: ClaimTable, own: Sequence[str], policies: Block) -> list[Block]:
    return [preparation(block) for block in table.joined(_with_positions(policies), own)]


def _in_order(blocks: list[Block], threads: int) -> Memory[Block]:
    """As in their table, and in few blocks."""
    whole = join(blocks)
    parts = whole.take(np.argsort(whole.places)).split()
    parts[0].outline = add_up(block.outline for block in blocks)
    return Memory(parts, threads)


def _both(policies: Converter, claims: Converter) -> Converter:
    """For what it has found out. New data will be policies, so their way of writing numbers is the one kept."""
    readings = replace(policies.readings, columns={**claims.readings.columns, **policies.readings.columns})
    verdicts = {**claims.verdicts, **policies.verdicts}
    about_both = tuple(dict.fromkeys(policies.about_the_file + claims.about_the_file))
    return replace(policies, verdicts=verdicts, readings=readings, about_the_file=about_both)
