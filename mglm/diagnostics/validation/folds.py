"""Cross-validation. The data is opened once, and each fit and score takes its rows from that."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.columns import Labels, is_missing, logical
from mglm.data.dates import is_dates
from mglm.data.source import Memory, Source
from mglm.data.uses import Uses, merge_uses
from mglm.diagnostics.validation.scores import scores
from mglm.distributions.draws.seeds import entropy
from mglm.errors import MglmError, check_count, concerning, counted, warn
from mglm.estimation.fitting import FitProblem, Options
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.margins.scales import standard_shape
from mglm.findings import recorded
from mglm.formula.expressions import evaluate
from mglm.formula.variables import Variable, as_column
from mglm.frame.keys import key_codes
from mglm.frame.outline import Outline
from mglm.io.frames.columns import locate
from mglm.io.names import ColumnChoice, Headers
from mglm.io.opening import Shared, open_data
from mglm.io.reading.opened import Opened
from mglm.numerics import Array
from mglm.system.progress import progress

_IN_USE, _REPEATS = "(in the fold)", "(repeats in the fold)"
# One shuffle of this many rounds is repeated along a long block, since a whole one would take as long as half a fit.
_ROUNDS = 4099
# Each fold's fit goes through all the other folds, so the time grows with the square of their number.
_MOST_FOLDS = 1000
# Numbers with the plurals that they cause, and examples in brackets.
_FIGURES = re.compile(r"\b[0-9][0-9.,]*|s\b|\(\S+ [^)]*\)")


def cross_validate(
    open_problem: Callable[[Options, Any], FitProblem],
    fit: Callable[[FitProblem], Any],
    options: Options,
    data: Any,
    folds: Any,
    groups: Any,
    seed: Any,
) -> pd.DataFrame:
    """`fit` gives a fitted margin or model."""
    check_count("folds", folds, least=2)
    if folds > _MOST_FOLDS:
        raise MglmError(f"folds is {folds:,}, and the limit is {_MOST_FOLDS:,}. Each fold takes a fit: use 5 or 10.")
    if not isinstance(groups, str | None):
        raise MglmError(f"groups must be a column's name, such as 'policy', not {type(groups).__name__}.")
    repeats = options.frequency if groups is None else None
    split = _Split(data, options.where, int(folds), groups, repeats, 0 if seed is None else entropy(seed))

    def problem_of(rows: _Fold) -> FitProblem:
        frequency = options.frequency if repeats is None or not rows.number else f"`{_REPEATS}`"
        return open_problem(replace(options, where=rows.where, frequency=frequency), rows)

    # Only all the rows together can show that one of them is a row of totals.
    all_rows = problem_of(_Fold(split, 0, False, True))
    outline, rows = all_rows.frame.source.reduce(_outline_and_rows)
    outline.doubts(adding_up=True)
    if 0 < rows < folds:
        raise MglmError(f"The data have {counted(rows, 'row')}, too few for {folds:,} folds. Ask for fewer folds.")
    # One fit completes all censored responses, so that what is actual does not depend on the folds.
    completing: dict[str, MarginResult] = {}
    if any(spec.censored is not None for spec in all_rows.specs):
        with recorded():
            completing = {margin.name: margin for margin in fit(all_rows)._model.margins}
    # Claims are set against all the policies. Otherwise each fold's rows are prepared once, for all the fits to them.
    has_claims = options.claims is not None and repeats is None
    own = (
        [] if has_claims or split.by_fold is None else [problem_of(_Fold(split, k, True, False)) for k in split.numbers]
    )
    tables, said = {}, []
    for k in progress(split.numbers, "folds"):
        training, held_out = (_Fold(split, k, side, has_claims) for side in (False, True))
        with concerning(f"Fold {k} of {folds}"), recorded() as findings:
            fitted = fit(_together(own[: k - 1] + own[k:]) if own else problem_of(training))
            tables[k] = _fold_scores(fitted._observed_rows(held_out, held_out.where, options.claims), completing)
        said.append([*fitted.warnings, *(finding.on_screen for finding in findings)])
    _announce(said)
    return pd.concat(tables, names=["fold"])


def _fold_scores(observed: ObservedRows, completing: Mapping[str, MarginResult]) -> pd.DataFrame:
    """Return a fold's scores, with a deviance on the scale that all folds, and all formulas, share."""
    responses = [
        replace(judged, shape=standard_shape(judged.margin), completing=completing.get(judged.margin.name))
        for judged in observed.responses
    ]
    return scores(observed._replace(responses=responses))


def _together(problems: Sequence[FitProblem]) -> FitProblem:
    """What one fit remembers on a block is of no use to the next."""
    first, blocks = (
        problems[0],
        [replace(block, memo={}) for problem in problems for block in problem.frame.source.fetched()],
    )
    return replace(first, frame=replace(first.frame, source=Memory(blocks, first.frame.source.threads)))


def _outline_and_rows(block: Block) -> tuple[Outline, float]:
    return block.outline, block.total


def _announce(by_fold: Sequence[Sequence[str]]) -> None:
    """The folds warn of much the same. Those that begin alike, but for figures, are said as the first of them was."""
    alike: dict[str, dict[int, str]] = {}
    for k, texts in enumerate(by_fold, 1):
        for text in texts:
            alike.setdefault(_FIGURES.sub("", text)[:100], {}).setdefault(k, text)
    for texts_by_fold in alike.values():
        (k, text), *others = texts_by_fold.items()
        warn(f"Fold {k}{f', and {len(others)} more alike' * bool(others)}: {text}")


# A block with the folds of its rows, from 1. The fold is 0 where `where` leaves the row out.
_Dealt: TypeAlias = tuple[Block, Array]


@dataclass
class _Split:
    """`repeats` is a frequency whose repeats are dealt one by one, as the rows that they stand for would be."""

    data: Any
    where: str | None
    folds: int
    groups: str | None
    repeats: str | None
    seed: int
    _opened: Opened | None = None
    dealt: Source[_Dealt] = field(init=False)

    @property
    def numbers(self) -> range:
        return range(1, self.folds + 1)

    def opened(self, choose: ColumnChoice, threads: int | None) -> Opened:
        """Return the data. They are read, and dealt into folds, at the first call."""
        if self._opened is None:
            opened = open_data(self.data, partial(self._uses, choose), threads)
            where, key = self._variables(opened.converter.uses)
            if key is not None:
                key.check_as_key("groups")
            by_group = None if key is None else self._dealt(opened.source.reduce(partial(_groups, where, key)))
            assign = partial(_with_folds, where, key, by_group, self.folds, self.seed)
            self._opened = opened
            self.dealt = opened.source.map(assign)
        locate(choose(self._opened.headers), [*self._opened.converter.uses, _IN_USE, _REPEATS])
        return self._opened

    @cached_property
    def by_fold(self) -> list[list[Block]] | None:
        """Rows in memory are sorted into their folds once."""
        if not isinstance(self.dealt, Memory):
            return None
        return [[*self.dealt.each(self.rows(k, True, False))] for k in self.numbers]

    def rows(self, number: int, is_held_out: bool, shows_all: bool) -> Callable[[_Dealt], Block]:
        """The function holds none of the data, since it goes along to Dask's workers."""
        assert self._opened is not None
        if self.repeats is None or not number:
            return partial(_rows, number, is_held_out, shows_all)
        repeats = Variable.of_text(as_column(self.repeats, self._opened.converter.uses), "frequency")
        return partial(_repeated_rows, repeats, self.folds, self.seed, number, is_held_out)

    def _variables(self, headers: Collection[str]) -> tuple[Variable | None, Variable | None]:
        where, groups = as_column(self.where, headers), as_column(self.groups, headers)
        return (
            None if where is None else Variable.of_text(where, "where", "truth"),
            None if groups is None else Variable.of_text(groups, "groups", "key"),
        )

    def _uses(self, choose: ColumnChoice, headers: Headers) -> Uses:
        uses = merge_uses([choose(headers), *(own.uses for own in self._variables(headers) if own is not None)])
        return {name: use for name, use in uses.items() if name != _IN_USE}

    def _dealt(self, found: list[Array]) -> tuple[Array, Array]:
        """The groups' keys in order, and the fold of each."""
        keys = np.unique(np.concatenate(found))
        if keys.size < self.folds:
            raise MglmError(
                f"{self.groups!r} has {counted(keys.size, 'group')}, too few for {self.folds} folds. Ask for fewer "
                "folds, or choose a column with more values."
            )
        return keys, _deal(keys.size, self.folds, np.random.default_rng(self.seed))


def _deal(count: int, folds: int, rng: np.random.Generator) -> Array:
    """Equal shares. The few that are left over start anywhere, so that many blocks do not favour one fold."""
    hand = np.resize(np.roll(np.arange(1, folds + 1, dtype=np.int32), rng.integers(folds)), min(count, _ROUNDS * folds))
    return np.resize(rng.permutation(hand), count)


def _generator(seed: int, block: Block) -> np.random.Generator:
    """The same whenever this block is read."""
    return np.random.default_rng([seed, block.size, *map(int, block.places[:1])])


def _chosen(where: Variable | None, block: Block) -> tuple[Block, Array | slice]:
    if where is None:
        return block, slice(None)
    return block.take(rows := np.flatnonzero(np.asarray(where.read(block)) == 1)), rows


def _keys(key: Variable, block: Block) -> Array:
    """A number for each row. Keys beyond 2^53 may share one, which joins two groups and splits none."""
    column = evaluate(key.node, block)
    block.refuse(is_missing(column), f"groups: {key.name!r} is missing", "Give each such row a key of its own.")
    if isinstance(column, Labels) and column.kind == "number":
        return column.recoded(np.array(column.labels, float), np.nan)
    # Spelling out a million identifiers would take longer than a fit.
    return np.asarray(key_codes(column) if isinstance(column, Labels) or is_dates(column) else column, float)


def _groups(where: Variable | None, key: Variable, block: Block) -> list[Array]:
    return [np.unique(_keys(key, _chosen(where, block)[0]))]


def _with_folds(
    where: Variable | None, key: Variable | None, by_group: Any, folds: int, seed: int, block: Block
) -> _Dealt:
    (chosen, rows), fold = _chosen(where, block), np.zeros(block.size, np.int32)
    if key is not None:
        fold[rows] = by_group[1][np.searchsorted(by_group[0], _keys(key, chosen))]
    elif chosen.size:
        fold[rows] = _deal(chosen.size, folds, _generator(seed, block))
    return block, fold


@dataclass(frozen=True)
class _Fold(Shared):
    """The rows of one fold, or of all the others. If it `shows_all` rows, its `where` chooses those."""

    split: _Split
    number: int
    is_held_out: bool
    shows_all: bool

    @property
    def where(self) -> str | None:
        return f"`{_IN_USE}`" if self.shows_all else None

    def open(self, choose: ColumnChoice, threads: int | None) -> Opened:
        opened = self.split.opened(choose, threads)
        if self.is_held_out and not self.shows_all and self.split.by_fold is not None:
            source: Source[Block] = Memory(self.split.by_fold[self.number - 1], opened.source.threads)
        else:
            source = self.split.dealt.map(self.split.rows(self.number, self.is_held_out, self.shows_all))
        return replace(opened, source=source, is_a_part=not self.shows_all)


def _rows(number: int, is_held_out: bool, shows_all: bool, dealt: _Dealt) -> Block:
    block, fold = dealt
    rows = replace(block, columns=dict(block.columns), memo={})
    in_use = fold == number if is_held_out else (fold != number) & (fold > 0)
    if shows_all:
        rows.columns[_IN_USE] = logical(in_use)
    return rows if shows_all else rows.take(np.flatnonzero(in_use))


def _repeated_rows(repeats: Variable, folds: int, seed: int, number: int, is_held_out: bool, dealt: _Dealt) -> Block:
    block = dealt[0]
    rows = _rows(0, False, False, dealt)
    counts = np.rint(np.nan_to_num(np.asarray(repeats.read(rows)))).astype(np.int64)
    held_out = _generator(seed, block).multinomial(counts, np.full(folds, 1 / folds))[:, number - 1]
    rows.columns[_REPEATS] = own = held_out if is_held_out else counts - held_out
    return rows.take(np.flatnonzero(own))
