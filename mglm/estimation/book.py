"""New rows, read as the fit read its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.data.block import Block, numbered
from mglm.data.uses import Uses, merge_uses
from mglm.design.encodings import Factor
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import Roles, on_count
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.ties.specification import Across
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, NoColumn, check_choice
from mglm.estimation.margins.result import MarginResult, readings_of
from mglm.formula.variables import Variable
from mglm.frame.model_frame import ModelFrame
from mglm.frame.preparing import carried
from mglm.frame.request import Argument, Request, RequiredColumns
from mglm.numerics import Array

_COUNT = "\0count"
# The fewest counts, and the most, that are looked through for those that the fit has seen.
_LOOKED_THROUGH = 100, 2000


@dataclass(frozen=True)
class Book:
    """Margins, and how they depend on one another. A margin on its own is conditional on nothing."""

    margins: tuple[MarginResult, ...]
    roles: Roles
    dependence: Predictor | None = None
    # Whether a count of claims goes unread, since only the law of one claim is wanted.
    one_claim: bool = False
    # Whether every exposure, and every count that is not predicted, is 1 wherever it occurs.
    per_unit: bool = False

    @classmethod
    def of(cls, margin: MarginResult, one_claim: bool = False, per_unit: bool = False) -> "Book":
        roles = Roles({}, (0,), (0,) * (margin.specification.per_claim is not None))
        return cls((margin,), roles, one_claim=one_claim, per_unit=per_unit)

    @property
    def names(self) -> list[str]:
        return [margin.name for margin in self.margins]

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        """Those of new rows, whose dispersions allow for the degrees of freedom."""
        return tuple(margin.predictive for margin in self.margins)

    @property
    def specs(self) -> list[GlmSpec]:
        return [margin.specification.main for margin in self.margins]

    @cached_property
    def _on_count(self) -> dict[int, list[Variable]]:
        """For each margin whose count is predicted, the variables that are made from it, as the fit read them."""
        wanted = {i: on_count(self.specs[i]) for i in self.roles.parents}
        return {i: [self._as_read(v) for v in self.marginals[i].inputs() if v in own] for i, own in wanted.items()}

    def _as_read(self, variable: Variable) -> Variable:
        if not self.per_unit:
            return variable
        return variable.at_one([own.node for i in self.roles.order if (own := self.exposure(i)) is not None])

    def varies_with_count(self, margin: int) -> bool:
        """Whether the law of a claim depends on a count that is itself predicted."""
        return bool(self._on_count.get(margin))

    def needs(self, margin: int, for_mean: bool, observed: bool = False) -> RequiredColumns:
        """A count that is itself predicted is not read, even if the data have it."""
        own, spec = self.margins[margin].needs(for_mean=for_mean), self.specs[margin]
        if self.per_unit:
            own = replace(own, others=tuple(map(self._as_read, own.others)), exposure=None)
        if observed:
            more = (variable for variable in (spec.weights, spec.censored) if variable is not None)
            own = replace(own, response=spec.response, others=(*own.others, *more))
        if self.one_claim and spec.per_claim is not None:
            return replace(own, others=tuple(self.marginals[margin].inputs(for_mean)), exposure=None)
        if margin not in self.roles.parents:
            return own
        unread = (spec.volume, *self._on_count[margin])
        exposure = None if self.per_unit else self.exposure(margin)
        return replace(own, others=tuple(v for v in own.others if v not in unread), exposure=exposure)

    def beside_count(self, margin: int) -> Uses:
        """The columns that the variables made from its count also take."""
        count: Any = self.specs[margin].volume
        uses = merge_uses(variable.with_name_for(count, _COUNT).uses for variable in self._on_count.get(margin, ()))
        return {name: use for name, use in uses.items() if name != _COUNT}

    def exposure(self, margin: int) -> Variable | None:
        """The one that is read from the data: for a conditional margin, its count's."""
        return self.specs[self.roles.chain(margin)[0]].volume

    def prepare(
        self,
        data: Any,
        *,
        for_mean: bool,
        by: str | None = None,
        copies: Sequence[str] = (),
        threads: int | None = None,
        columns: Uses | None = None,
        given: Sequence[int] = (),
        across: Across | None = None,
        with_repeats: bool = False,
    ) -> ModelFrame[Request]:
        """`columns` are carried along for terms, and the responses in `given` and the keys of `across` are read too.

        `with_repeats` reads the fit's `frequency`, if the data have its columns. Otherwise each row is one policy.
        """
        everyone, rows = range(len(self.margins)), self.margins[0].rows
        needs = [self.needs(i, for_mean, i in given) for i in everyone]
        needs += [self.dependence.needs] if self.dependence and not for_mean else []
        arguments = [] if across is None else list(across.arguments)
        if by is not None:
            arguments.append(grouping(by))
        request = replace(
            request_like_the_fit(self.margins, needs, self.dependence),
            arguments=tuple(arguments),
            missing="keep" if rows.missing == "keep" else "error",
            frequency=rows.frequency if with_repeats else None,
            frequency_is_optional=True,
            carried=merge_uses([columns or {}, *map(self.beside_count, everyone)]),
            copies=copies,
        )
        try:
            return ModelFrame.open(request, data, threads=threads)
        except NoColumn as error:
            exposures = filter(None, map(self.exposure, everyone if for_mean and not self.per_unit else ()))
            if any(error.name in exposure.uses for exposure in exposures):
                hint = "For the rate of one unit, which needs no such column, predict with per_unit=True (--per-unit)."
            elif any(error.name in variable.uses for i in self.roles.per_claim for variable in needs[i].others):
                hint = (
                    "Even if the fit read it from the claims, new policies need it: give each the value for its claims."
                )
            else:
                raise
            raise NoColumn(f"{error} {hint}", error.name) from None

    def for_one_claim(self, block: Block, margin: int) -> Block:
        """The block as a conditional margin sees it when its count is 1, on the rows that can have a claim."""
        if margin not in self.roles.parents:
            return block
        exposure = self.exposure(margin)
        claims = np.ones(block.size) if exposure is None else np.sign(np.asarray(block.columns[exposure.key]))
        return self.at_count(block, margin, claims)

    def at_count(self, block: Block, margin: int, counts: Array) -> Block:
        count: Any = self.specs[margin].volume
        if not self.varies_with_count(margin):
            return replace(block, columns={**block.columns, count.key: counts})
        columns, given = {**block.columns, count.key: counts}, carried(block)
        for variable in self._on_count[margin]:
            own = variable.with_name_for(count, _COUNT)
            known = counts if len(own.uses) > 1 else self._nearest_seen(margin, own, counts)
            columns[variable.key] = own.banded(own.read(replace(given, columns={**given.columns, _COUNT: known})))
        return replace(block, columns=columns, memo={})

    def _nearest_seen(self, margin: int, variable: Variable, counts: Array) -> Array:
        """Any count can happen. One whose level the fit did not see gets that of the nearest lower count."""
        factor = next((e for e in self.margins[margin].encodings if e.variable == variable), None)
        if not isinstance(factor, Factor) or factor.edges is not None or factor.pooled or factor.has_credibility:
            return counts
        counts = np.maximum(counts, 1)
        every = np.union1d(np.arange(1.0, np.clip(counts.max(initial=0), *_LOOKED_THROUGH) + 1), counts)
        labels: Any = variable.banded(variable.read(Block({_COUNT: every}, range(every.size), numbered)))
        known = {*factor.levels, *(variable.setting if variable.kind == "group" else ())}
        seen = labels.recoded([label in known for label in labels.labels], False)
        nearest = np.maximum.accumulate(np.where(seen, every, every[np.argmax(seen)]))
        return nearest[np.searchsorted(every, counts)]

    def summed(self, total: Sequence[str] | str | None, terms: Sequence[str] = ()) -> list[str]:
        """The responses that make up the total. By default, amounts if there are any: counts and costs do not add."""
        if total is None:
            counts = self.roles.parents.values()
            amounts = [spec.name for i, spec in enumerate(self.specs) if not (spec.family.discrete or i in counts)]
            return amounts or self.names
        names = [total] if isinstance(total, str) else list(total)
        if not names or len(set(names)) < len(names):
            raise MglmError("total must name at least one response, and each only once.")
        for name in names:
            check_choice("response", name, [*self.names, *terms])
        return names


def grouping(by: str, number: int = 0) -> Argument:
    """Return the argument for a column, or a term such as cut(Age, [30, 50]), whose levels split a table."""
    return Argument("by", f"levels by {number}", "levels", (by,), for_claims=True)


def request_like_the_fit(
    margins: Sequence[MarginResult], required: Sequence[RequiredColumns], dependence: Predictor | None = None
) -> Request:
    """Return the request for some columns, whose text, missing values and repeats are treated as at the fit."""
    rows = margins[0].rows
    return Request(
        required=tuple(required),
        frequency=rows.frequency,
        missing=rows.missing,
        on=rows.on,
        readings=readings_of(margins, dependence),
        ranges=rows.ranges,
        responses=[name for margin in margins for name in margin.specification.main.response.uses],
    )
