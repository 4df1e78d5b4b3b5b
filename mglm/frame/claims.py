"""Single claims: their tables, and their rows once they are joined to the policies.

A margin that is `per_claim` has a row for each claim. Its columns come partly from a table of claims, and partly from
the policy that each claim belongs to.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block, join_blocks
from mglm.data.source import MemorySource, Source, add_up
from mglm.data.uses import Use, Uses, merge_uses
from mglm.errors import MglmError, check_choice, prefix_errors, shorten
from mglm.findings import Finding
from mglm.formula.variables import Variable
from mglm.frame.joining import ClaimTable
from mglm.frame.names import ColumnNames, spellings_in
from mglm.frame.preparing import Preparation, carried_block
from mglm.frame.reconciling import check_without_claim_table, checked_counts, reconcile
from mglm.frame.request import Request, RequiredColumns
from mglm.io.names import Headers
from mglm.io.opening import open_data
from mglm.io.reading.converting import TextConverter


def key_columns(on: Any) -> tuple[str, ...]:
    """Return the distinct columns that tie a claim to its policy, from the argument `on`: None, a name or a list."""
    if on is None:
        return ()
    names = on if isinstance(on, list | tuple) else [on]
    if not all(isinstance(name, str) for name in names):
        raise MglmError(f"on must be a column's name, or a list of names, not {shorten(repr(on))}.")
    return tuple(dict.fromkeys(names))


def has_table_per_margin(claims: Any) -> bool:
    """Return whether the argument `claims` maps the names of margins to separate tables.

    A mapping may also be one table, whose values are columns. So the values decide.
    """
    return isinstance(claims, Mapping) and all(map(_is_table, claims.values()))


def _is_table(value: Any) -> bool:
    """Return whether a value is a whole table (a path, a mapping of columns or a data frame), and not one column."""
    if isinstance(value, str | os.PathLike | Mapping):
        return True
    has_columns = hasattr(type(value), "columns") and not isinstance(value, pd.Series)
    return has_columns or hasattr(type(value), "schema")


def claim_tables_by_margin(claims: Any, on: Sequence[str], margin_names: Sequence[str]) -> list[Any]:
    """Return the table of claims of each margin that is `per_claim`, or None for a margin that has no table.

    Args:
        claims: The user's argument: None, one table for all those margins, or a mapping of tables by margin.
        on: The columns that tie a claim to its policy. A table cannot be used without them.
        margin_names: The names of the margins that are `per_claim`.
    """
    if claims is not None and not margin_names:
        raise MglmError("claims is for a margin with per_claim, and there is none. Give one per_claim='its count'.")
    if claims is not None and not on:
        raise MglmError("claims needs on: the column, or the list of columns, that ties a claim to its policy.")

    if not has_table_per_margin(claims):
        return [claims] * len(margin_names)
    for name in claims:
        check_choice("margin with per_claim", name, margin_names)
    return [claims.get(name) for name in margin_names]


@dataclass(frozen=True)
class OpenedClaims:
    """One margin's table of claims, read into memory.

    Attributes:
        table: The claims, indexed by their policies' key.
        converter: How the text in the table was read.
        names: What the request's names mean in this table. The table holds each column under its one name.
        columns: The request's names for the columns that this table has.
    """

    table: ClaimTable
    converter: TextConverter
    names: ColumnNames
    columns: Sequence[str]


def open_claims(request: Request, index: int, data: Any, threads: int | None) -> OpenedClaims | None:
    """Read one margin's table of claims into memory. Return None if `data`, the user's table, is None.

    `index` is the margin's position among those of the request that are `per_claim`.
    """
    if data is None:
        return None

    with prefix_errors("The table of claims"):
        choose_columns = partial(_columns_to_read, request, index)
        opened = open_data(data, choose_columns, threads, request.readings)
        # A pass adds lists end to end, so this collects all the blocks.
        blocks = opened.source.reduce(_in_a_list)
        table = ClaimTable(blocks, request.on)
    names, uses = _match_claim_columns(request, index, opened.headers)
    return OpenedClaims(table, opened.converter, names, list(uses))


def _match_claim_columns(request: Request, index: int, headers: Headers) -> tuple[ColumnNames, Uses]:
    """Return what a margin's names mean in a table of claims with these headers, and which of its columns are there.

    `index` is the margin's position among those of the request that are `per_claim`. The columns that the table lacks
    are left out, since they will come from the policies. But if it has none of the response's columns, those stay in,
    so that the reader refuses their absence.
    """
    exact_headers = frozenset(text for text in request.texts if text in headers)
    required = request.with_column_names(ColumnNames(exact_headers)).required_of_claims[index]
    assert required.response is not None

    present = {name for name in required.uses if headers.has_column(name)}
    if present.isdisjoint(required.response.uses):
        # The response is asked for all the same, so that the reader refuses its absence.
        present.update(required.response.uses)
    uses = {name: use for name, use in required.uses.items() if name in present}

    fitted_names = [name for name in request.fitted_names if name in uses]
    names = ColumnNames(exact_headers.intersection(uses), spellings_in(headers, uses, fitted_names))
    return names, uses


def _columns_to_read(request: Request, index: int, headers: Headers) -> Uses:
    """Return the columns to read from a table of claims with these headers: a margin's columns, and the policy's key.

    `index` is the margin's position among those of the request that are `per_claim`.
    """
    names, uses = _match_claim_columns(request, index, headers)
    key_uses = dict.fromkeys(request.on, Use.LABEL)
    return merge_uses([names.standardise_uses(uses), key_uses])


def _in_a_list(block: Block) -> list[Block]:
    """Return a list of one block, so that a pass that adds up its results gathers the blocks."""
    return [block]


@dataclass(frozen=True)
class ClaimJoin:
    """The plan for a margin that is `per_claim`: which columns come from its claims, and which from the policies.

    Attributes:
        required: The columns that the margin needs.
        claims: The margin's table of claims, or None if it has none.
        from_claims: For each column that the claims supply, its name in the table of claims.
    """

    required: RequiredColumns
    claims: OpenedClaims | None
    from_claims: Mapping[str, str]

    @classmethod
    def of(
        cls, required: RequiredColumns, claims: OpenedClaims | None, names: ColumnNames, policy_headers: Headers
    ) -> "ClaimJoin":
        """Return the plan that says which table supplies each of a margin's `required` columns.

        A column that both tables have comes from the claims, unless a covariate reads it. Predictions are made for
        policies, so a covariate must be the policy's. `names` gives each column its one name in the joined rows.
        """
        if claims is None:
            return cls(required, claims=None, from_claims={})

        policy_variables = (*required.covariates, *required.from_policies)
        covariate_columns = {name for variable in policy_variables for name in variable.uses}
        from_claims = {}
        for name in claims.columns:
            joined_name = names.standard_name(name)
            is_policy_covariate = joined_name in covariate_columns and policy_headers.has_column(joined_name)
            if not is_policy_covariate:
                from_claims[joined_name] = claims.names.standard_name(name)
        return cls(required, claims, from_claims)

    @property
    def claim_count(self) -> Variable:
        """Return the variable that holds each policy's number of claims."""
        assert self.required.per_claim is not None
        return self.required.per_claim

    @property
    def from_policies(self) -> dict[str, Use]:
        """Return the margin's columns that each claim takes from its policy, each with how it is read."""
        return {name: use for name, use in self.required.uses.items() if name not in self.from_claims}


class ClaimRows(NamedTuple):
    """The prepared rows of a margin that is `per_claim`, one for each claim.

    Attributes:
        source: The prepared blocks of all the claims.
        converter: How the text in the policies and in the claims was read.
        preparation: The function that made the prepared blocks from the joined columns.
        findings: The doubts from joining the claims to their policies.
        claims_of_block: The function that gives the prepared claims of one prepared block of policies.
        has_table: Whether there is a table of claims. Without one, the claims are the policies that have exactly one.
    """

    source: Source[Block]
    converter: TextConverter
    preparation: Preparation
    findings: list[Finding]
    claims_of_block: Callable[[Block], list[Block]]
    has_table: bool


def claim_rows(
    plan: ClaimJoin,
    raw_policies: Source[Block],
    policies: Source[Block],
    policy_preparation: Preparation,
    policy_converter: TextConverter,
) -> ClaimRows:
    """Return a margin's claims, joined to their policies and prepared, after a check of the policies' counts.

    Without a table of claims, the claims are the policies that have exactly one. With a table, `frequency` is refused,
    and so is a fit in which mismatches leave no claim.

    Args:
        plan: The margin's columns, and which table supplies each.
        raw_policies: All the policies as they were read, including those that are left out.
        policies: The prepared policies, whose claims are wanted.
        policy_preparation: The function that prepared the policies. Claims treat missing values in the same way.
        policy_converter: How the text in the policies was read.
    """
    preparation = Preparation(
        (plan.required,),
        missing=policy_preparation.missing,
        is_for_a_fit=policy_preparation.is_for_a_fit,
        ranges=policy_preparation.ranges,
    )

    with prefix_errors(plan.required.owner):
        if plan.claims is None:
            return _claim_rows_without_table(plan, policies, preparation, policy_converter)

        if policy_preparation.frequency is not None:
            raise MglmError("a row that stands for several policies has no claims of its own. Leave frequency out.")
        policies.reduce(partial(_check_counts, plan.claim_count))
        findings = reconcile(plan.claims.table, plan.claim_count, raw_policies, policy_preparation)

        claims_of = partial(_claims_from_table, preparation, plan.claims.table, plan.from_claims)
        blocks = policies.reduce(claims_of)
        if preparation.is_for_a_fit and findings and not any(block.n_rows for block in blocks):
            reasons = " ".join(finding.on_screen for finding in findings)
            raise MglmError(
                f"no claim is left to fit. {reasons} Check the counts, and give each margin a table of its own claims."
            )

    source = _in_table_order(blocks, policies.threads)
    converter = _merge_converters(policy_converter, plan.claims.converter, plan.from_claims)
    return ClaimRows(source, converter, preparation, findings, claims_of, has_table=True)


def _claim_rows_without_table(
    plan: ClaimJoin, policies: Source[Block], preparation: Preparation, converter: TextConverter
) -> ClaimRows:
    """Return the claims of a margin that has no table of claims: the prepared `policies` that have exactly one claim.

    Only for those is the policy's amount that of a single claim. `preparation` makes the margin's variables, and
    `converter` is how the policies were read.
    """
    findings = check_without_claim_table(plan.required, policies)
    claims_of = partial(_claims_from_policies, preparation, plan.claim_count)

    def single_block_of_claims(policy_block: Block) -> Block:
        (claims,) = claims_of(policy_block)
        return claims

    source = policies.map(single_block_of_claims)
    return ClaimRows(source, converter, preparation, findings, claims_of, has_table=False)


def _check_counts(claim_count: Variable, policies: Block) -> None:
    """Refuse the policies of a prepared block whose number of claims is negative or not whole."""
    checked_counts(claim_count, policies)


def _columns_for_claims(policies: Block) -> Block:
    """Return the user's columns that prepared policies have carried along for their claims, and each row's position."""
    return replace(carried_block(policies), policy_positions=np.arange(policies.n_rows))


def _claims_from_policies(preparation: Preparation, claim_count: Variable, policies: Block) -> list[Block]:
    """Return, in a list of one block, the policies that have exactly one claim, prepared as rows of single claims."""
    rows = np.flatnonzero(policies.columns[claim_count.key] == 1)
    claims = _columns_for_claims(policies).take(rows)
    return [preparation(claims)]


def _claims_from_table(
    preparation: Preparation, table: ClaimTable, from_claims: Mapping[str, str], policies: Block
) -> list[Block]:
    """Return the prepared claims that a table has for one prepared block of policies.

    `from_claims` maps each column that the claims supply to its name in the table. The policies supply the others.
    """
    joined_blocks = table.join_to_policies(_columns_for_claims(policies), from_claims)
    return [preparation(block) for block in joined_blocks]


def _in_table_order(blocks: list[Block], threads: int) -> MemorySource[Block]:
    """Return prepared claims in the order that they had in their table, and in few blocks."""
    all_claims = join_blocks(blocks)
    sorted_blocks = all_claims.take(np.argsort(all_claims.source_indices)).split()
    # Outlines are only ever added up, so the first block can hold their sum.
    sorted_blocks[0].outline = add_up(block.outline for block in blocks)
    return MemorySource(sorted_blocks, threads)


def _merge_converters(policies: TextConverter, claims: TextConverter, from_claims: Mapping[str, str]) -> TextConverter:
    """Return one record of how the text was read in the policies and in the claims.

    For a column that both tables have, the policies' reading is kept, because new data will be policies. `from_claims`
    maps each column that the claims supply to its name in their table.
    """
    joined_names = {name_in_table: name for name, name_in_table in from_claims.items()}
    claim_readings = {joined_names.get(name, name): reading for name, reading in claims.readings.columns.items()}
    claim_verdicts = {joined_names.get(name, name): verdict for name, verdict in claims.text_readings.items()}

    readings = replace(policies.readings, columns={**claim_readings, **policies.readings.columns})
    return replace(
        policies,
        text_readings={**claim_verdicts, **policies.text_readings},
        readings=readings,
        file_warnings=tuple(dict.fromkeys(policies.file_warnings + claims.file_warnings)),
    )
