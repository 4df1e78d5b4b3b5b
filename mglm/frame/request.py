"""What is asked of some data: the columns that are needed, which rows count, and what to do with missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

from mglm.data.uses import Readings, Use, Uses, merge_uses
from mglm.errors import check_choice
from mglm.formula.keys import Matching
from mglm.formula.variables import Variable, interaction_node
from mglm.frame.names import ColumnNames
from mglm.frame.outline import Ranges
from mglm.io.names import Headers


@dataclass(frozen=True)
class RequiredColumns:
    """The variables that one margin reads, or one other part of a model, such as the copula's formula.

    On a row on which its response is not observed, or its exposure is zero, a margin needs nothing else.

    Attributes:
        owner: What messages call the margin.
        response: The response, if it is read.
        other_variables: All the variables that are read apart from the response.
        exposure: The variable whose zeros mark the rows without exposure.
        covariates: Those variables that the terms of the formulas read.
        counts: Those variables that must be whole numbers.
        per_claim: The policies' count of claims, if the variables are read for each claim and not for each policy.
        from_policies: Those variables, besides the covariates, that a claim must take from its policy.
    """

    owner: str
    response: Variable | None
    other_variables: tuple[Variable, ...]
    exposure: Variable | None = None
    covariates: tuple[Variable, ...] = ()
    counts: tuple[Variable, ...] = ()
    per_claim: Variable | None = None
    from_policies: tuple[Variable, ...] = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Return all the variables that are read, with the response first if there is one."""
        return self.other_variables if self.response is None else (self.response, *self.other_variables)

    def with_columns_of_policies(self, others: Sequence["RequiredColumns"]) -> "RequiredColumns":
        """Return the columns of a margin of single claims, where a claim also has its policy's for the `others`."""
        of_others = tuple(variable for other in others for variable in other.variables)
        other_variables = tuple(dict.fromkeys([*self.other_variables, *of_others]))
        return replace(self, from_policies=of_others, other_variables=other_variables)

    @cached_property
    def uses(self) -> dict[str, Use]:
        """Return the columns of the data that the variables read, each with how it is read: as labels or numbers."""
        return merge_uses(variable.uses for variable in self.variables)


@dataclass(frozen=True)
class Argument:
    """An argument that names columns, such as `by` or `cluster`, as it was typed.

    It is kept as text, because only the data can tell a header such as `exp-years` from an expression.

    Attributes:
        owner: What messages call the argument.
        key: The name of the argument's column in a prepared block.
        kind: Whether it is read as the levels of a grouping, as the key of a unit such as a customer, or as a number.
        texts: The text. Only the key of a unit may have several, one for each of its parts.
        matching: How the key of a unit is looked up in another table, if it is.
        for_claims: Whether single claims need the argument as well as policies.
    """

    owner: str
    key: str
    kind: Literal["levels", "key", "number"]
    texts: tuple[str, ...]
    matching: Matching | None = None
    for_claims: bool = False

    @cached_property
    def variable(self) -> Variable:
        """Return the variable that the argument's text describes. The key of a unit has a part for each text."""
        if self.kind == "levels":
            return Variable.of_grouping(self.texts[0], self.key)
        if self.kind == "number":
            return replace(Variable.of_text(self.texts[0], self.owner), key=self.key)

        parts = []
        for text in self.texts:
            part = Variable.of_text(text, self.owner, kind="key")
            parts.append(replace(part, setting=self.matching))
        return Variable(self.key, interaction_node(parts), kind="key", setting=self.matching, parts=tuple(parts))

    @property
    def inputs(self) -> tuple[Variable, ...]:
        """Return the variables that are read from a row. A key's parts are read, and are later replaced by its code."""
        return self.variable.parts_or_self

    def with_column_names(self, names: ColumnNames) -> "Argument":
        """Return the argument with each column under its standard name, and with any exact header in backticks."""
        return replace(self, texts=tuple(names.standardise_argument(text) for text in self.texts))


@dataclass(frozen=True, kw_only=True)
class Request:
    """Everything that `ModelFrame.open` needs to know, apart from the data.

    Attributes:
        required: The variables of each margin. A margin that is `per_claim` has a row for each claim.
        arguments: Further columns, such as `by`, `cluster` and the keys of `across`.
        where: The condition that chooses the rows.
        frequency: How often each row is repeated.
        frequency_is_optional: Whether each row counts once if the data lack the columns of `frequency`.
        fractional_repeats: Whether the frequency need not be whole.
        missing: What to do with missing values: "error", "drop" or "keep".
        on: The columns that tie a claim to its policy.
        carried: Columns that pass through, for expressions that are evaluated later.
        carried_aliases: Further names under which columns are carried, each with the column's standard name.
        copies: Columns that pass through as they were written.
        readings: How the data of the fit were read. It is None for a fit.
        ranges: The range of each numeric covariate at the fit.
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
    carried_aliases: Mapping[str, str] = field(default_factory=dict)
    copies: Sequence[str] = ()
    readings: Readings | None = None
    ranges: Ranges = field(default_factory=dict)
    responses: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("value of missing", self.missing, ["error", "drop", "keep"])

    @property
    def is_for_a_fit(self) -> bool:
        """Return whether the data are those of a fit. A request for new data says how the fit read its own data."""
        return self.readings is None

    @cached_property
    def column_names(self) -> list[str]:
        """Return each name of a column that the request mentions, once, whether for policies or for claims."""
        claim_counts = [required.per_claim for required in self.required]
        row_variables = [self.where_variable, self.frequency_variable, *claim_counts]

        names: list[str] = []
        for required in (*self.required_of_policies, *self.required_of_claims):
            names.extend(required.uses)
        for variable in row_variables:
            if variable is not None:
                names.extend(variable.uses)
        return list(dict.fromkeys([*names, *self.carried, *self.fitted_names]))

    @property
    def texts(self) -> list[str]:
        """Return the typed arguments that mean one column, and no expression, if the data have exactly that header.

        For new data, the frequency is not among them, because the fit has settled what it means.
        """
        argument_texts = [text for argument in self.arguments for text in argument.texts]
        texts = [self.where, *argument_texts]
        if self.is_for_a_fit:
            texts.append(self.frequency)
        return [text for text in texts if isinstance(text, str)]

    @cached_property
    def fitted_names(self) -> list[str]:
        """Return the names that the fitted model has for its columns, which must not change. A fit has none yet."""
        if self.readings is None:
            return []
        required_names = [name for required in self.required for name in required.uses]
        return [*required_names, *self.responses, *self.readings.columns]

    def with_column_names(self, names: ColumnNames) -> Self:
        """Return the request with each column under its standard name, and with any exact header in backticks.

        A carried column that changes its name is carried under its old name too, for the expressions that use it.
        """
        # The fit has settled whether the frequency is a header or an expression, so only its spellings may change.
        spellings_only = replace(names, exact_headers=frozenset())
        return replace(
            self,
            arguments=tuple(argument.with_column_names(names) for argument in self.arguments),
            where=names.standardise_argument(self.where),
            frequency=spellings_only.standardise_argument(self.frequency),
            carried=names.standardise_uses(self.carried),
            carried_aliases={name: names.standard_name(name) for name in self.carried if name in names.spellings},
        )

    def without_absent_frequency(self, headers: Headers) -> Self:
        """Return the request without its frequency, if that is optional and the headers lack one of its columns."""
        if not self.frequency_is_optional:
            return self
        frequency = self.frequency_variable
        if frequency is None or all(map(headers.has_column, frequency.uses)):
            return self
        return replace(self, frequency=None)

    @property
    def where_variable(self) -> Variable | None:
        """Return the condition that chooses the rows, parsed from its text, or None if all rows are used."""
        if self.where is None:
            return None
        return Variable.of_text(self.where, "where", kind="truth")

    @property
    def frequency_variable(self) -> Variable | None:
        """Return the number of repeats of each row, parsed from its text, or None if each row counts once."""
        if self.frequency is None:
            return None
        return Variable.of_text(self.frequency, "frequency")

    @property
    def required_of_policies(self) -> list[RequiredColumns]:
        """Return what is read for each policy: the margins that are not `per_claim`, and arguments such as `by`."""
        for_margins = [required for required in self.required if required.per_claim is None]
        for_arguments = [
            RequiredColumns(argument.owner, response=None, other_variables=argument.inputs)
            for argument in self._policy_arguments
        ]
        return for_margins + for_arguments

    @property
    def _policy_arguments(self) -> list[Argument]:
        """Return the arguments, such as `by` or `cluster`, that are read for each policy.

        If every margin is `per_claim`, an argument that claims need is read for the claims alone. So it may be a column
        that only their table has.
        """
        only_claims = bool(self.required) and all(required.per_claim is not None for required in self.required)
        if only_claims:
            return [argument for argument in self.arguments if not argument.for_claims]
        return list(self.arguments)

    @property
    def keys_of_policies(self) -> list[Variable]:
        """Return the keys of units, such as clusters, that get a column of integer codes in the policies' rows."""
        return [argument.variable for argument in self._policy_arguments if argument.kind == "key"]

    @property
    def keys_of_claims(self) -> list[Variable]:
        """Return the keys of units, such as clusters, that get a column of integer codes in the claims' rows."""
        return [argument.variable for argument in self.arguments if argument.kind == "key" and argument.for_claims]

    @property
    def required_of_claims(self) -> list[RequiredColumns]:
        """Return what each margin that is `per_claim` reads for a claim, with the arguments that claims need too."""
        argument_inputs: list[Variable] = []
        for argument in self.arguments:
            if argument.for_claims:
                argument_inputs.extend(argument.inputs)

        return [
            replace(required, other_variables=(*required.other_variables, *argument_inputs))
            for required in self.required
            if required.per_claim is not None
        ]
