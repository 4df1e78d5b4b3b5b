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
from mglm.distributions.ties.history import History
from mglm.distributions.ties.specification import Across
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, NoColumn, check_choice, shorten
from mglm.estimation.history import check_keys, read_history
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.requests import grouping, request_like_the_fit
from mglm.estimation.result import ModelResult
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request, RequiredColumns


@dataclass(frozen=True, eq=False)
class Book:
    """Every method of a fit that takes rows starts here, so all of them mean the same by their arguments.

    Attributes:
        result: The fit.
        per_unit: Whether every exposure, and every count that is not predicted, is 1 wherever it occurs.
        one_claim: Whether a row stands for one claim of the only margin, whose count then goes unread.
        given_responses: The margins whose responses are given.
        history: What earlier rows say of the policies' keys.
    """

    result: ModelResult
    per_unit: bool = False
    one_claim: bool = False
    given_responses: tuple[int, ...] = ()
    history: History | None = None

    def given(self, responses: Any) -> "Book":
        """Return the book with just these responses given. They are as the user named them."""
        names = [] if responses is None else [responses] if isinstance(responses, str) else responses
        if not isinstance(names, list | tuple | set):
            raise MglmError(
                f"given must be a list of responses, whose values are in the data, not {shorten(repr(responses))}."
            )
        for name in names:
            check_choice("response", name, self.names)
        if names and self.per_unit:
            raise MglmError("A response that is given was observed over its row's own exposure. Leave per_unit out.")
        return replace(self, given_responses=tuple(sorted(set(map(self.names.index, names)))))

    def with_history(
        self, history: Any, data: Any, threads: int | None = None, for_intervals: bool = False, for_draws: bool = False
    ) -> "Book":
        """Return the book given a history, if there is one. `data` are the rows that will be asked about.

        Call `given` first: draws given responses need more of the history than other outputs do.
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
        return [margin.name for margin in self.margins]

    @cached_property
    def model(self) -> JointModel:
        """The model of new rows, whose dispersions allow for the degrees of freedom."""
        roles = Roles({}, (0,)) if self.one_claim else self.result.roles
        return JointModel(self.result.predictive, roles, self.per_unit)

    @property
    def dependence(self) -> Predictor | None:
        """The predictor of the copula's parameter, if that has a formula."""
        formula = self.result.estimate.formula
        return None if formula is None else formula.predictor

    def distribution(self, block: Block, stack: Stack | None = None) -> Joint:
        """Return the joint distribution of a block's responses. A `stack` has other values for the parameters."""
        model = self.model if stack is None else self.model.at(stack)
        return Joint(model, block).given(self.given_responses, self.history)

    def needs(self, margin: int, for_mean: bool) -> RequiredColumns:
        """Return what a margin reads from new rows. A count that is predicted is not read, even if the data have it."""
        model = self.model
        spec = model.specs[margin]
        required = self.margins[margin].needs(for_mean=for_mean)
        if self.per_unit:
            required = replace(required, others=tuple(map(model.as_read, required.others)), exposure=None)
        if margin in self.given_responses:
            with_response = [variable for variable in (spec.weights, spec.censored) if variable is not None]
            required = replace(required, response=spec.response, others=(*required.others, *with_response))
        if self.one_claim and spec.per_claim is not None:
            return replace(required, others=tuple(model.marginals[margin].inputs(for_mean)), exposure=None)
        if margin not in model.roles.parents:
            return required
        unread = (spec.volume, *model.made_from_count(margin))
        others = tuple(variable for variable in required.others if variable not in unread)
        return replace(required, others=others, exposure=None if self.per_unit else model.exposure(margin))

    def keys(self, for_draws: bool = False) -> Across | None:
        """Return the ties whose keys must be read: to find each row's history, or to draw a key's rows together."""
        if self.history is not None:
            return self.history.across
        estimate = self.result.estimate.across
        return estimate.across if for_draws and estimate is not None else None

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
        """Return the frame of new rows. `columns` are carried along for terms, and `copies` as they were written.

        `with_repeats` reads the fit's `frequency`, if the data have its columns. Otherwise each row is one policy.
        """
        # A mean given a history depends on the whole distribution.
        for_mean = for_mean and self.history is None
        everyone = range(len(self.margins))
        rows = self.margins[0].rows
        needs = [self.needs(i, for_mean) for i in everyone]
        needs += [self.dependence.needs] if self.dependence and not for_mean else []
        across = self.keys(for_draws)
        arguments = [] if across is None else list(across.arguments)
        if by is not None:
            arguments.append(grouping(by))
        request = replace(
            request_like_the_fit(self.margins, needs, self.dependence),
            arguments=tuple(arguments),
            missing="keep" if rows.missing == "keep" else "error",
            frequency=rows.frequency if with_repeats else None,
            frequency_is_optional=True,
            carried=merge_uses([columns or {}, *map(self.model.beside_count, everyone)]),
            copies=copies,
        )
        try:
            frame = ModelFrame.open(request, data, threads=threads)
        except NoColumn as error:
            hint = self._hint(error.name, needs, takes_per_unit=not (for_draws or with_repeats or self.one_claim))
            if not hint:
                raise
            raise NoColumn(f"{error} {hint}", error.name) from None
        if self.history is not None:
            check_keys(self.history, frame.source)
        return frame

    def _hint(self, column: str, needs: Sequence[RequiredColumns], takes_per_unit: bool) -> str:
        """Return advice on a column that new rows lack, if there is any."""
        is_exposure = any(column in exposure.uses for exposure in self.model.exposures)
        if is_exposure and takes_per_unit and not (self.per_unit or self.given_responses):
            return "For the rate of one unit, which needs no such column, predict with per_unit=True (--per-unit)."
        if any(column in variable.uses for i in self.result.roles.per_claim for variable in needs[i].others):
            return "Even if the fit read it from the claims, new policies need it: give each the value for its claims."
        return ""
