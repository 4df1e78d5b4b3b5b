"""Cross-validation. The data is opened once, and each fold is a condition on its rows, as `where` is."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mglm.base.copula import generator
from mglm.data.block import Block
from mglm.data.columns import is_missing, logical
from mglm.data.frames.columns import locate
from mglm.data.opening import Shared, open_data
from mglm.data.progress import progress
from mglm.data.reading.opened import Opened
from mglm.data.uses import Request, Uses, merge_uses
from mglm.errors import MglmError, check_count, concerning, counted, warn
from mglm.findings import Finding
from mglm.formula.variables import Variable, as_column
from mglm.numerics import Array

# The column that says whether a row is in use, and the condition that reads it.
_IN_USE, _FOLD = "(in the fold)", "\0fold"
WHERE = f"`{_IN_USE}`"

# From the rows to fit and those to score, both chosen by `WHERE`, to the scores and what the fit found.
FitAndScore = Callable[[Shared, Shared], tuple[pd.DataFrame, Sequence[Finding]]]


def cross_validate(work: FitAndScore, data: Any, where: str | None, folds: Any, groups: Any, seed: Any) -> pd.DataFrame:
    check_count("folds", folds, least=2)
    if not isinstance(groups, str | None):
        raise MglmError(f"groups must be a column's name, such as 'policy', not {type(groups).__name__}.")
    split = _Split(data, where, int(folds), groups, 0 if seed is None else int(generator(seed).integers(2**63)))
    tables, said = {}, []
    for fold in progress(range(1, split.folds + 1), "folds"):
        with concerning(f"Fold {fold} of {folds}"):
            tables[fold], findings = work(_Fold(split, fold, False), _Fold(split, fold, True))
        said.append(findings)
    _announce(said)
    return pd.concat(tables, names=["fold"])


def _announce(by_fold: Sequence[Sequence[Finding]]) -> None:
    """The folds find much the same, so each kind is said as the first fold to find it did."""
    kinds = [{finding.kind for finding in findings} for findings in by_fold]
    for i, findings in enumerate(by_fold):
        for finding in (own for own in findings if not any(own.kind in earlier for earlier in kinds[:i])):
            others = sum(finding.kind in later for later in kinds[i + 1 :])
            warn(f"Fold {i + 1}{f', and {others} more alike' * bool(others)}: {finding.text}")


@dataclass
class _Split:
    data: Any
    where: str | None
    folds: int
    groups: str | None
    seed: int
    _opened: Opened | None = None

    def opened(self, request: Request, threads: int | None) -> Opened:
        """With each row's fold, from 1; it is 0 where `where` leaves the row out."""
        if self._opened is None:
            opened = open_data(self.data, partial(self._uses, request), threads)
            where, key = self._variables(opened.converter.uses)
            by_group = None if key is None else self._dealt(opened.source.reduce(partial(_groups, where, key)))
            assign = partial(_with_folds, where, key, by_group, self.folds, self.seed)
            self._opened = replace(opened, source=opened.source.map(assign))
        names = list(self._opened.converter.uses)
        locate(request(names), [*names, _IN_USE])
        return self._opened

    def _variables(self, headers: Collection[str]) -> tuple[Variable | None, Variable | None]:
        where, groups = as_column(self.where, headers), as_column(self.groups, headers)
        return (
            None if where is None else Variable.of_text(where, "where", "truth"),
            None if groups is None else Variable.of_text(groups, "groups", "key"),
        )

    def _uses(self, request: Request, headers: Collection[str]) -> Uses:
        uses = merge_uses([request(headers), *(own.uses for own in self._variables(headers) if own is not None)])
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
    return (rng.permutation(count) + rng.integers(folds)) % folds + 1


def _chosen(where: Variable | None, block: Block) -> tuple[Block, Array | slice]:
    if where is None:
        return block, slice(None)
    return block.take(rows := np.flatnonzero(np.asarray(where.read(block)) == 1)), rows


def _keys(key: Variable, block: Block) -> Array:
    labels = key.read(block)
    block.refuse(is_missing(labels), f"groups: {key.name!r} is missing", "Give each such row a key of its own.")
    return np.asarray(key.banded(labels))


def _groups(where: Variable | None, key: Variable, block: Block) -> list[Array]:
    return [pd.unique(_keys(key, _chosen(where, block)[0]))]


def _with_folds(
    where: Variable | None, key: Variable | None, by_group: Any, folds: int, seed: int, block: Block
) -> Block:
    (chosen, rows), fold = _chosen(where, block), np.zeros(block.size, np.int32)
    if key is not None:
        fold[rows] = by_group[1][np.searchsorted(by_group[0], _keys(key, chosen))]
    elif chosen.size:
        fold[rows] = _deal(chosen.size, folds, np.random.default_rng([seed, int(block.places[0]), block.size]))
    return replace(block, columns={**block.columns, _FOLD: fold}, memo={})


@dataclass(frozen=True)
class _Fold(Shared):
    split: _Split
    number: int
    is_held_out: bool

    def open(self, request: Request, threads: int | None) -> Opened:
        opened = self.split.opened(request, threads)
        return replace(opened, source=opened.source.map(partial(_marked, self.number, self.is_held_out)))


def _marked(number: int, is_held_out: bool, block: Block) -> Block:
    columns = dict(block.columns)
    fold = np.asarray(columns.pop(_FOLD))
    columns[_IN_USE] = logical(fold == number if is_held_out else (fold != number) & (fold > 0))
    return replace(block, columns=columns, memo={})
