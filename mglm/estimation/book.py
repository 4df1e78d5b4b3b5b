"""A fit, and what is asked of it for a book of policies. It opens their rows, and gives their joint distribution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mglm.data.block import Block
from mglm.data.uses import Uses, merge_uses
from mglm.distributions.joint import Joint
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.distributions.shocks.specification import AcrossEntries
from mglm.distributions.ties.history import History
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, NoColumn, check_choice, shorten
from mglm.estimation.history import check_keys, read_history
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.requests import grouping_argument, request_like_the_fit
from mglm.estimation.result import ModelResult
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request, RequiredColumns


@dataclass(frozen=True, eq=False)
class Book:
    """A fitted model, with the conditions under which it is applied to a book of policies.

    Every method of a fit that takes rows starts here, so all of them mean the same by their arguments.

    Attributes:
        result: The fit.
        per_unit: Whether every exposure, and every count that is not predicted, is 1 wherever it occurs.
        one_claim: Whether a row stands for one claim of the only margin, whose count then goes unread.
        given_responses: The positions of the margins whose responses are given.
        history: What earlier rows say of the policies' keys.
    """

    result: ModelResult
    per_unit: bool = False
    one_claim: bool = False
    given_responses: tuple[int, ...] = ()
    history: History | None = None

    def given(self, responses: Any) -> "Book":
        """Return the model conditional on just these responses, whose observed values will be read from the rows.

        `responses` is the user's argument: a margin's name, several names, or None. It refuses an unknown name, and any
        name under `per_unit`.
        """
        names = _response_names(responses)
        for name in names:
            check_choice("response", name, self.names)
        if names and self.per_unit:
            raise MglmError("A response that is given was observed over its row's own exposure. Leave per_unit out.")
        positions = {self.names.index(name) for name in names}
        return replace(self, given_responses=tuple(sorted(positions)))

    def with_history(
        self, history: Any, data: Any, threads: int | None = None, for_intervals: bool = False, for_draws: bool = False
    ) -> "Book":
        """Return the model conditional on earlier rows of the same keys, such as customers, for experience rating.

        Call `given` first: draws given responses need more of the history than other outputs do.

        Args:
            history: The earlier rows, with their responses. With None, nothing changes.
            data: The rows that will be asked about. The history must not contain them.
            threads: The number of threads that read the history.
            for_intervals: Whether to work out how the history's effect moves with the parameters.
            for_draws: Whether responses will be simulated.
        """
        if history is None:
            return self
        keeps_rows = for_draws and bool(self.given_responses)
        return replace(self, history=read_history(self.result, history, data, threads, for_intervals, keeps_rows))

    @property
    def margins(self) -> tuple[MarginResult, ...]:
        return self.result.margins

    @property
    def names(self) -> list[str]:
        """Return the names of the margins, in order."""
        return [margin.name for margin in self.margins]

    @cached_property
    def model(self) -> JointModel:
        """Return the joint model of new rows, whose dispersions allow for the degrees of freedom."""
        # A single claim is conditional on no count.
        roles = Roles.all_joined(1) if self.one_claim else self.result.roles
        return JointModel(self.result.predictive, roles, self.per_unit)

    @property
    def dependence(self) -> Predictor | None:
        """Return the predictor of the copula's parameter, or None if that parameter has no formula."""
        formula = self.result.estimate.formula
        return None if formula is None else formula.predictor

    def distribution(self, block: Block, stack: Stack | None = None) -> Joint:
        """Return the joint distribution of a block's responses, conditional on any given responses and any history.

        `stack` has other values for the parameters, such as a draw, in place of the fitted values.
        """
        model = self.model if stack is None else self.model.at(stack)
        return Joint(model, block).given(self.given_responses, self.history)

    def required_columns(self, margin: int, for_mean: bool) -> RequiredColumns:
        """Return the columns that the margin at this position reads from new rows.

        `for_mean` says that only the mean is wanted, which may need fewer columns than the whole distribution. Under
        `per_unit`, no exposure is read. A response that is given is read, with its weights and its censoring flag. A
        count of claims that the model predicts is not read.
        """
        model = self.model
        spec = model.specs[margin]
        required = self.margins[margin].required_columns(for_mean=for_mean)

        if self.per_unit:
            at_unit_exposure = tuple(model.variable_for_new_rows(variable) for variable in required.other_variables)
            required = replace(required, other_variables=at_unit_exposure, exposure=None)
        if margin in self.given_responses:
            read_with_response = [variable for variable in (spec.weights, spec.censored) if variable is not None]
            required = replace(
                required, response=spec.response, other_variables=(*required.other_variables, *read_with_response)
            )

        if self.one_claim and spec.per_claim is not None:
            inputs_without_count = tuple(model.marginals[margin].inputs(for_mean))
            return replace(required, other_variables=inputs_without_count, exposure=None)
        if margin not in model.roles.parents:
            return required

        # The margin is conditional on a count that the model predicts. That count is not read, even if the data have
        # it, and the exposure to read is the count's.
        predicted = (spec.volume, *model.variables_made_from_count(margin))
        others = tuple(variable for variable in required.other_variables if variable not in predicted)
        exposure = None if self.per_unit else model.exposure(margin)
        return replace(required, other_variables=others, exposure=exposure)

    def entries_to_read(self, for_draws: bool = False) -> AcrossEntries:
        """Return those shocks and ties across rows whose keys must be read from new rows.

        Keys are needed to find each row's history, and `for_draws`, to draw the rows of a key together.
        """
        if self.history is not None:
            return self.history.entries
        return self.result.estimate.across_entries if for_draws else AcrossEntries()

    def prepare(
        self,
        data: Any,
        *,
        for_mean: bool,
        for_draws: bool = False,
        by: str | None = None,
        copies: Sequence[str] = (),
        threads: int | None = None,
        columns: Uses | None = None,
        with_repeats: bool = False,
    ) -> ModelFrame[Request]:
        """Open new rows for prediction, and return their model frame with all the columns that the model needs.

        No row is dropped for missing values. They are an error, unless the fit had missing="keep".

        Args:
            data: The rows: a table, files or any other source.
            for_mean: Whether only the margins' means are wanted, which may need fewer columns.
            for_draws: Whether responses will be simulated, for which tied rows need their keys.
            by: A column or term whose levels will split the output.
            copies: Columns to carry along exactly as they were written.
            threads: The number of threads that read the rows.
            columns: Columns to carry along for the terms of a contract.
            with_repeats: Whether to read the fit's `frequency`, if the data have its columns. Otherwise each row is
                one policy.
        """
        # A mean given a history depends on the whole distribution.
        for_mean = for_mean and self.history is None
        all_margins = range(len(self.margins))
        required = [self.required_columns(margin, for_mean) for margin in all_margins]
        if self.dependence is not None and not for_mean:
            required.append(self.dependence.required_columns)

        across = self.entries_to_read(for_draws)
        arguments = list(across.arguments)
        if by is not None:
            arguments.append(grouping_argument(by))

        rows_used = self.margins[0].rows
        # A term that is made from a predicted count is worked out later, from these columns.
        columns_beside_counts = [self.model.columns_used_with_count(margin) for margin in all_margins]
        request = replace(
            request_like_the_fit(self.margins, required, self.dependence),
            arguments=tuple(arguments),
            # Every new row needs an answer, so none is dropped for missing values.
            missing="keep" if rows_used.missing == "keep" else "error",
            frequency=rows_used.frequency if with_repeats else None,
            frequency_is_optional=True,
            carried=merge_uses([columns or {}, *columns_beside_counts]),
            copies=copies,
        )

        try:
            frame = ModelFrame.open(request, data, threads=threads)
        except NoColumn as error:
            offers_per_unit = not (for_draws or with_repeats or self.one_claim)
            advice = self._advice_on_absent_column(error.name, required, offers_per_unit)
            advice = advice or _advice_on_absent_key(error.name, across)
            if not advice:
                raise
            raise NoColumn(f"{error} {advice}", error.name) from None

        if self.history is not None:
            check_keys(self.history, frame.source)
        return frame

    def _advice_on_absent_column(self, column: str, required: Sequence[RequiredColumns], offers_per_unit: bool) -> str:
        """Return advice on a column that new rows lack, or "" if there is none.

        `required` says what each margin reads. `offers_per_unit` says whether the user's call could take `per_unit`.
        """
        is_exposure = any(column in exposure.uses for exposure in self.model.exposures)
        if is_exposure and offers_per_unit and not (self.per_unit or self.given_responses):
            return "For the rate of one unit, which needs no such column, predict with per_unit=True (--per-unit)."

        claim_variables = [
            variable for margin in self.result.roles.per_claim for variable in required[margin].other_variables
        ]
        if any(column in variable.uses for variable in claim_variables):
            return "Even if the fit read it from the claims, new policies need it: give each the value for its claims."
        return ""


def _advice_on_absent_key(column: str, across: AcrossEntries) -> str:
    """Return advice on a column that new rows lack, if it is part of the key of one of these shocks; or else ""."""
    if not any(column in part.uses for shock in across.shocks for part in shock.key.parts):
        return ""
    return (
        f"The rows that have the same {column!r} share a shock, so new rows need that column. For next year's book, "
        "add it with the new year on every row. To leave the shocks out, use with_copula(across=None)."
    )


def _response_names(given: Any) -> list[Any]:
    """Return the user's argument `given` as a list. It may be None, one name, or a list, tuple or set of names."""
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    if not isinstance(given, list | tuple | set):
        raise MglmError(f"given must be a list of responses, whose values are in the data, not {shorten(repr(given))}.")
    return list(given)
