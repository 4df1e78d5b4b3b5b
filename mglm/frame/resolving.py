"""Sets a request against the headers of the policies: which column each name means, and which table supplies it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from mglm.data.uses import Use, Uses, merge_uses
from mglm.frame.claims import Join, OpenedClaims
from mglm.frame.names import Names, spellings_in
from mglm.frame.preparing import Preparation
from mglm.frame.reconciling import disagreeing
from mglm.frame.request import Request, RequiredColumns
from mglm.io.names import Headers

R = TypeVar("R", bound=Request)


@dataclass(frozen=True)
class Resolved(Generic[R]):
    """A request in the names of some data. `preparation` is that of the policies, and `joins` give their claims."""

    request: R
    names: Names
    preparation: Preparation
    joins: Sequence[Join]


@dataclass
class Resolver(Generic[R]):
    """Resolves one request. A file's reader tries several rows as its headers, and asks which columns each lacks.

    `tables` has the claims, or None, for each set of columns that has a row for each claim.
    """

    request: R
    tables: Sequence[OpenedClaims | None]
    _spelt_requests: dict[Names, R] = field(default_factory=dict)
    _answers: dict[Hashable, Resolved[R]] = field(default_factory=dict)

    def uses(self, headers: Headers) -> Uses:
        """Return what is read from policies with these headers."""
        return self.resolve(headers).preparation.uses

    def resolve(self, headers: Headers) -> Resolved[R]:
        """Return the request as policies with these headers answer it."""
        as_typed = self._as_typed(headers)
        question: Hashable = tuple(headers.row)
        if headers.of_a_file:
            # Most rows that a file's reader tries have none of the columns, and so share one answer.
            question = (as_typed, *map(headers.places, self._spelt(as_typed).column_names))
        if question not in self._answers:
            names = self._with_spellings(as_typed, headers)
            request = self._spelt(names).without_absent_frequency(headers)
            joins = self._joins(request, names, headers)
            self._answers[question] = Resolved(request, names, _preparation_of_policies(request, joins), joins)
        return self._answers[question]

    def _spelt(self, names: Names) -> R:
        if not (names.headers or names.spellings):
            return self.request
        if names not in self._spelt_requests:
            self._spelt_requests[names] = self.request.spelt(names)
        return self._spelt_requests[names]

    def _joins(self, request: Request, names: Names, headers: Headers) -> list[Join]:
        return [
            Join.of(columns, table, names, headers)
            for columns, table in zip(request.of_claims, self.tables, strict=True)
        ]

    def _as_typed(self, headers: Headers) -> Names:
        """Return the names with those texts that are exactly a header, of the policies or of the claims."""
        in_claims = (table.names.headers for table in self.tables if table is not None)
        return Names(frozenset(text for text in self.request.texts if text in headers).union(*in_claims))

    def _with_spellings(self, as_typed: Names, headers: Headers) -> Names:
        """Return the meaning of each name. Two names are one column only if they are read from the same table."""
        tables = [table for table in self.tables if table is not None]
        if not headers.of_a_file and not tables:
            return as_typed
        request = self._spelt(as_typed)
        in_policies = _names_in_policies(request, self._joins(request, as_typed, headers))

        only_in_claims = {name for table in tables for name in table.columns if name not in in_policies}
        settled = [name for name in request.settled_names if name not in only_in_claims]
        spellings = spellings_in(headers, in_policies, settled)
        for table in tables:
            for other, chosen in table.names.spellings.items():
                if other in only_in_claims and chosen in only_in_claims:
                    spellings.setdefault(other, spellings.get(chosen, chosen))
        return Names(as_typed.headers, spellings)


def _names_in_policies(request: Request, joins: Sequence[Join]) -> list[str]:
    """Return the names that are read from the policies. Those of responses come first, and so keep their spelling."""
    sets = _sets_of_policies(request, joins)
    responses = [columns.response.uses for columns in sets if columns.response is not None]
    of_claims = [join.from_policies for join in joins]
    of_rows = [variable.uses for variable in (request.frequency_variable, request.where_variable) if variable]
    return list(merge_uses([*responses, *(columns.uses for columns in sets), *of_claims, request.carried, *of_rows]))


def _sets_of_policies(request: Request, joins: Sequence[Join]) -> list[RequiredColumns]:
    """Return the policies' sets of columns, with one for each count of claims that is no other set's response."""
    sets = request.of_policies
    for join in joins:
        if all(columns.response != join.count for columns in sets):
            sets.append(RequiredColumns(join.required.owner, join.count, (), counts=(join.count,)))
    return sets


def _preparation_of_policies(request: Request, joins: Sequence[Join]) -> Preparation:
    """Return the preparation that also carries along the claims' key, and the columns that claims take from here."""
    counted = [(join.claims.table, join.count) for join in joins if join.claims is not None]
    key = dict.fromkeys(request.on if counted else (), Use.LABEL)
    dropping = counted if request.missing == "drop" else []
    return Preparation(
        tuple(_sets_of_policies(request, joins)),
        where=request.where_variable,
        frequency=request.frequency_variable,
        missing=request.missing,
        fitting=request.is_for_a_fit,
        ranges=request.ranges,
        copies=request.copies,
        carried=merge_uses([request.carried, key, *(join.from_policies for join in joins)]),
        other_names=request.other_names,
        disagreeing=tuple(partial(disagreeing, table, count) for table, count in dropping),
        fractional_repeats=request.fractional_repeats,
    )
