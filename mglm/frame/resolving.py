"""Matches a request to the headers of the policies: which column each name means, and which table supplies it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from mglm.data.block import Block
from mglm.data.uses import Use, Uses, merge_uses
from mglm.frame.claims import ClaimJoin, OpenedClaims
from mglm.frame.names import ColumnNames, spellings_in
from mglm.frame.preparing import Preparation
from mglm.frame.reconciling import is_miscounted
from mglm.frame.request import Request, RequiredColumns
from mglm.io.names import Headers
from mglm.numerics import Array

R = TypeVar("R", bound=Request)


@dataclass(frozen=True)
class ResolvedRequest(Generic[R]):
    """A request whose names have been matched to the headers of some data.

    Attributes:
        request: The request, with each column under its standard name.
        names: What the names of the original request mean in these data.
        preparation: The function that turns the policies' columns into the model's variables.
        joins: For each margin that is `per_claim`, which table supplies each of its columns.
    """

    request: R
    names: ColumnNames
    preparation: Preparation
    joins: Sequence[ClaimJoin]


@dataclass
class Resolver(Generic[R]):
    """A matcher of one request to the headers of a table of policies.

    A file's reader tries several rows as its headers, and asks which columns each lacks. So results are cached.

    Attributes:
        request: The request, as the user typed it.
        claim_tables: The table of claims, or None, of each margin that is `per_claim`.
    """

    request: R
    claim_tables: Sequence[OpenedClaims | None]
    _requests_by_names: dict[ColumnNames, R] = field(default_factory=dict)
    _resolved_by_headers: dict[Hashable, ResolvedRequest[R]] = field(default_factory=dict)

    def columns_to_read(self, headers: Headers) -> Uses:
        """Return the columns that must be read from a table of policies with these headers, and how each is read."""
        return self.resolve(headers).preparation.uses

    def resolve(self, headers: Headers) -> ResolvedRequest[R]:
        """Return the request in the names of a table of policies with these headers, with the plan to prepare it.

        First, arguments that are exactly a header are told from expressions. Then the spellings of each column are
        reduced to one name, and each column of a margin that is `per_claim` is assigned to the claims or the policies.
        """
        exact_names = self._exact_header_names(headers)
        cache_key = self._cache_key(exact_names, headers)
        if cache_key in self._resolved_by_headers:
            return self._resolved_by_headers[cache_key]

        names = self._add_spellings(exact_names, headers)
        request = self._request_with(names).without_absent_frequency(headers)
        joins = self._plan_joins(request, names, headers)
        resolved = ResolvedRequest(request, names, _policy_preparation(request, joins), joins)
        self._resolved_by_headers[cache_key] = resolved
        return resolved

    def _cache_key(self, exact_names: ColumnNames, headers: Headers) -> Hashable:
        """Return a value that is equal for two rows of headers only if the request resolves to the same for both.

        For a file, it has `exact_names` (the arguments that are exactly a header), and where each of the request's
        names is found. Most rows that a file's reader tries have none of the columns, and so share one value.
        """
        if not headers.is_from_file:
            return tuple(headers.row)
        column_names = self._request_with(exact_names).column_names
        header_positions = [headers.positions(name) for name in column_names]
        return (exact_names, *header_positions)

    def _request_with(self, names: ColumnNames) -> R:
        """Return the request rewritten in these names of its columns. Each rewritten request is made only once."""
        if not names.exact_headers and not names.spellings:
            return self.request
        if names not in self._requests_by_names:
            self._requests_by_names[names] = self.request.with_column_names(names)
        return self._requests_by_names[names]

    def _plan_joins(self, request: Request, names: ColumnNames, policy_headers: Headers) -> list[ClaimJoin]:
        """Return, for each margin that is `per_claim`, which columns come from its claims and which from policies."""
        return [
            ClaimJoin.of(required, claims, names, policy_headers)
            for required, claims in zip(request.required_of_claims, self.claim_tables, strict=True)
        ]

    def _exact_header_names(self, policy_headers: Headers) -> ColumnNames:
        """Return the arguments that are exactly a header, of the policies or of a table of claims, as `ColumnNames`.

        Such an argument, `exp-years` for example, means that column and is not parsed as an expression.
        """
        exact_headers = {text for text in self.request.texts if text in policy_headers}
        for claims in self.claim_tables:
            if claims is not None:
                exact_headers.update(claims.names.exact_headers)
        return ColumnNames(frozenset(exact_headers))

    def _add_spellings(self, exact_names: ColumnNames, policy_headers: Headers) -> ColumnNames:
        """Return `exact_names` together with the alternative spellings, such as `age` for `Age`, of each column.

        Only a file matches several spellings to one header. Two names are one column only if they are read from the
        same table, so the policies and each table of claims are looked at separately.
        """
        claim_tables = [claims for claims in self.claim_tables if claims is not None]
        if not policy_headers.is_from_file and not claim_tables:
            return exact_names

        request = self._request_with(exact_names)
        joins = self._plan_joins(request, exact_names, policy_headers)
        in_policies = _names_read_from_policies(request, joins)
        only_in_claims = {name for claims in claim_tables for name in claims.columns if name not in in_policies}

        fitted_names = [name for name in request.fitted_names if name not in only_in_claims]
        spellings = spellings_in(policy_headers, in_policies, fitted_names)
        for claims in claim_tables:
            for alternative, standard in claims.names.spellings.items():
                if alternative in only_in_claims and standard in only_in_claims:
                    # An earlier table may have mapped this table's standard name to yet another name.
                    final_name = spellings.get(standard, standard)
                    spellings.setdefault(alternative, final_name)
        return ColumnNames(exact_names.exact_headers, spellings)


def _names_read_from_policies(request: Request, joins: Sequence[ClaimJoin]) -> list[str]:
    """Return the distinct names of the columns that a request reads from the policies, also on behalf of claims.

    The first name of a column becomes its standard name. So responses come first, and keep their spelling.
    """
    required_columns = _required_of_policies(request, joins)
    names: list[str] = []
    for required in required_columns:
        if required.response is not None:
            names.extend(required.response.uses)
    for required in required_columns:
        names.extend(required.uses)
    for join in joins:
        names.extend(join.from_policies)
    names.extend(request.carried)
    for variable in (request.frequency_variable, request.where_variable):
        if variable is not None:
            names.extend(variable.uses)
    return list(dict.fromkeys(names))


def _required_of_policies(request: Request, joins: Sequence[ClaimJoin]) -> list[RequiredColumns]:
    """Return what is read for each policy: the request's variables, and the count of claims that each join needs.

    Such a count is added as a response, unless it is the response of some margin already.
    """
    required_columns = request.required_of_policies
    for join in joins:
        count = join.claim_count
        if all(required.response != count for required in required_columns):
            required_columns.append(
                RequiredColumns(join.required.owner, response=count, other_variables=(), counts=(count,))
            )
    return required_columns


def _policy_preparation(request: Request, joins: Sequence[ClaimJoin]) -> Preparation:
    """Return the function that turns the policies' columns into the variables that a request needs.

    For the `joins` with claims, the prepared policies also carry along their key, and the columns that claims take from
    their policy. Under missing='drop', a policy is dropped if its count disagrees with a table of claims.
    """
    key_uses: Uses = {}
    miscount_tests: list[Callable[[Block], Array]] = []
    for join in joins:
        if join.claims is None:
            continue
        key_uses = dict.fromkeys(request.on, Use.LABEL)
        if request.missing == "drop":
            miscount_tests.append(partial(is_miscounted, join.claims.table, join.claim_count))
    uses_for_claims = [join.from_policies for join in joins]

    return Preparation(
        tuple(_required_of_policies(request, joins)),
        where=request.where_variable,
        frequency=request.frequency_variable,
        missing=request.missing,
        is_for_a_fit=request.is_for_a_fit,
        ranges=request.ranges,
        copies=request.copies,
        carried=merge_uses([request.carried, key_uses, *uses_for_claims]),
        carried_aliases=request.carried_aliases,
        miscount_tests=tuple(miscount_tests),
        fractional_repeats=request.fractional_repeats,
    )
