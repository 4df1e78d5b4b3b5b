"""What is asked of some data: the columns that are needed, which rows count, and what to do with missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

from mglm.data.uses import Readings, Use, Uses, merge_uses
from mglm.errors import check_choice
from mglm.formula.keys import Matching
from mglm.formula.syntax import Chain
from mglm.formula.variables import Variable
from mglm.frame.names import Names
from mglm.frame.outline import Ranges
from mglm.io.names import Headers


@dataclass(frozen=True)
class RequiredColumns:
    """What one margin reads. Where its response is not observed, or its `exposure` is zero, it needs nothing else.

    Among the variables, `covariates` are its terms, and `counts` must be whole numbers. With a count in `per_claim`,
    they are read for each claim.
    """

    owner: str
    response: Variable | None
    others: tuple[Variable, ...]
    exposure: Variable | None = None
    covariates: tuple[Variable, ...] = ()
    counts: tuple[Variable, ...] = ()
    per_claim: Variable | None = None

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.others if self.response is None else (self.response, *self.others)

    @cached_property
    def uses(self) -> dict[str, Use]:
        return merge_uses(variable.uses for variable in self.variables)


@dataclass(frozen=True)
class Argument:
    """An argument such as `by` or `cluster`, as it was typed. Only the data can tell a header from an expression.

    `key` names its column in a prepared block. Several `texts` are the parts of one key, and `matching` says how that
    key finds itself in another table. With `for_claims`, single claims need the argument as well as policies.
    """

    owner: str
    key: str
    kind: Literal["levels", "key", "number"]
    texts: tuple[str, ...]
    matching: Matching | None = None
    for_claims: bool = False

    @cached_property
    def variable(self) -> Variable:
        if self.kind == "levels":
            return Variable.of_levels(self.texts[0], self.key)
        if self.kind == "number":
            return replace(Variable.of_text(self.texts[0], self.owner), key=self.key)
        parts = tuple(replace(Variable.of_text(text, self.owner, "key"), setting=self.matching) for text in self.texts)
        node = parts[0].node
        if len(parts) > 1:
            node = Chain(tuple(part.node for part in parts), (":",) * (len(parts) - 1))
        return Variable(self.key, node, "key", self.matching, parts=parts)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """What is read from a row. A key's parts are read, and then give way to its code."""
        return self.variable.parts or (self.variable,)

    def spelt(self, names: Names) -> "Argument":
        return replace(self, texts=tuple(names.argument(text) for text in self.texts))


@dataclass(frozen=True, kw_only=True)
class Request:
    """Everything that `ModelFrame.open` needs to know, apart from the data.

    Attributes:
        required: The sets of columns. A set with a count in `per_claim` has a row for each claim.
        arguments: Further columns, such as `by`, `cluster` and the keys of `across`.
        where: The condition that chooses the rows.
        frequency: How often each row is repeated.
        frequency_is_optional: Whether each row counts once if the data lack the columns of `frequency`.
        fractional_repeats: Whether the frequency need not be whole.
        missing: "error", "drop" or "keep".
        on: The columns that tie a claim to its policy.
        carried: Columns that pass through, for expressions that are worked out later.
        other_names: Further names of carried columns, under which they are carried too.
        copies: Columns that pass through as they were written.
        readings: How the data of the fit were read. It is None for a fit.
        ranges: Where the covariates of the fit lay.
        responses: The columns of the fit's responses, which keep their names whether or not they are read.
    """

    required: tuple[RequiredColumns, ...] = ()
    arguments: tuple[Argument, ...] = ()
    where: str | None = None
    frequency: str | None = None
    frequency_is_optional: bool = False
    fractional_repeats: bool = False
    missing: str = "error"
    on: tuple[str, ...] = ()
    carried: Uses = field(default_factory=dict)
    other_names: Mapping[str, str] = field(default_factory=dict)
    copies: Sequence[str] = ()
    readings: Readings | None = None
    ranges: Ranges = field(default_factory=dict)
    responses: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("value of missing", self.missing, ["error", "drop", "keep"])

    @property
    def is_for_a_fit(self) -> bool:
        return self.readings is None

    @cached_property
    def column_names(self) -> list[str]:
        """Every name of a column that it mentions."""
        variables = [self.where_variable, self.frequency_variable, *(columns.per_claim for columns in self.required)]
        uses = [columns.uses for columns in (*self.of_policies, *self.of_claims)]
        uses += [variable.uses for variable in variables if variable is not None]
        return list(dict.fromkeys([*merge_uses(uses), *self.carried, *self.settled_names]))

    @property
    def texts(self) -> list[str]:
        """The texts that mean a column if the data have one of exactly that name. A fit has settled its own."""
        texts = [self.where, *(text for argument in self.arguments for text in argument.texts)]
        if self.is_for_a_fit:
            texts.append(self.frequency)
        return [text for text in texts if isinstance(text, str)]

    @cached_property
    def settled_names(self) -> list[str]:
        """The names that a fitted model has for its columns."""
        if self.readings is None:
            return []
        required = [name for columns in self.required for name in columns.uses]
        return [*required, *self.responses, *self.readings.columns]

    def spelt(self, names: Names) -> Self:
        """Return the request with one name for each column, and with the headers among its texts in backticks."""
        return replace(
            self,
            arguments=tuple(argument.spelt(names) for argument in self.arguments),
            where=names.argument(self.where),
            frequency=replace(names, headers=frozenset()).argument(self.frequency),
            carried=names.uses(self.carried),
            other_names={name: names.column(name) for name in self.carried if name in names.spellings},
        )

    def without_absent_frequency(self, headers: Headers) -> Self:
        """Return the request without its frequency, if that is optional and the data lack one of its columns."""
        frequency = self.frequency_variable if self.frequency_is_optional else None
        if frequency is None or all(map(headers.has_column, frequency.uses)):
            return self
        return replace(self, frequency=None)

    @property
    def where_variable(self) -> Variable | None:
        return None if self.where is None else Variable.of_text(self.where, "where", "truth")

    @property
    def frequency_variable(self) -> Variable | None:
        return None if self.frequency is None else Variable.of_text(self.frequency, "frequency")

    @property
    def of_policies(self) -> list[RequiredColumns]:
        """The sets of columns that have a row for each policy, the arguments included."""
        sets = [columns for columns in self.required if columns.per_claim is None]
        return sets + [RequiredColumns(argument.owner, None, argument.inputs) for argument in self._policy_arguments]

    @property
    def _policy_arguments(self) -> list[Argument]:
        """If only claims are asked for, an argument that claims need may be a column of their table alone."""
        only_claims = bool(self.required) and all(columns.per_claim is not None for columns in self.required)
        return [argument for argument in self.arguments if not (only_claims and argument.for_claims)]

    @property
    def keys_of_policies(self) -> list[Variable]:
        return [argument.variable for argument in self._policy_arguments if argument.kind == "key"]

    @property
    def keys_of_claims(self) -> list[Variable]:
        return [argument.variable for argument in self.arguments if argument.kind == "key" and argument.for_claims]

    @property
    def of_claims(self) -> list[RequiredColumns]:
        """The sets of columns that have a row for each claim, with the arguments that claims need."""
        shared = [variable for argument in self.arguments if argument.for_claims for variable in argument.inputs]
        return [
            replace(columns, others=(*columns.others, *shared))
            for columns in self.required
            if columns.per_claim is not None
        ]
