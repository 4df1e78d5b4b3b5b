"""Two fits on the same rows: which is nearer the truth, where they disagree, and whose premiums would move."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.block import Block
from mglm.data.source import add_up
from mglm.design.survey import Histogram
from mglm.diagnostics.lift import band_starts, rate_of
from mglm.diagnostics.validation.scores import ValidationSums, score_table, warn_of_offsets
from mglm.errors import MglmError, check_count, counted, listing, warn
from mglm.estimation.judged import Gaps, Judged, ObservedRows, by_row, dependence_logliks
from mglm.estimation.margins.scales import deviance_scale
from mglm.numerics import Array

RESERVED = ("rows", "exposure", "actual", "share", "change")
CHANGES = (-0.5, -0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2, 0.5)
# Two fits of one model stop within 0.01 standard errors of its maximum, and so gain about this much on each other.
_ALIKE = 0.03
_EXPOSURE, _ACTUAL, _EXPECTED, _DEVIANCE, _LOGLIK, _RECORDED = range(6)
# Stands for the ratio of the premiums on a row that only the second fit charges.
_FROM_NOTHING = 1e30
# Parts of a cost that were rounded to cents may miss their whole by this share.
_SAME_AMOUNT = 1e-3
# As many as the bands of cut(). The figure draws and labels each band.
_MOST_EDGES = 1000


@dataclass(frozen=True, eq=False)
class RowPredictions:
    """One fit on each row. `values` has, by response, what `by_row` gives.

    `measures` says for each what its likelihood is of, and `scales` what its deviance depends on. `joint` is the
    copula's part of the log-likelihood.
    """

    places: Array
    repeats: Array
    joint: Array
    values: Mapping[str, Array]
    measures: Mapping[str, Any]
    scales: Mapping[str, Hashable]
    censored: frozenset[str]

    @classmethod
    def of(cls, observed: ObservedRows) -> "RowPredictions":
        parts = list(observed.source.each(partial(_of_block, observed.responses)))
        observed.warn_of(add_up(gaps for gaps, _ in parts))
        warn_of_offsets(observed.responses)
        columns = zip(*(own for _, own in parts), strict=True)
        places, repeats, joint, *values = (np.concatenate(own, axis=-1) for own in columns)
        names = [judged.margin.name for judged in observed.responses]
        measures = {judged.margin.name: judged.likelihood_is_of for judged in observed.responses}
        scales = {judged.margin.name: deviance_scale(judged.margin) for judged in observed.responses}
        censored = frozenset(judged.margin.name for judged in observed.responses if judged.is_censored)
        return cls(places, repeats, joint, dict(zip(names, values, strict=True)), measures, scales, censored)

    def take(self, rows: Array) -> "RowPredictions":
        values = {name: own[:, rows] for name, own in self.values.items()}
        return replace(
            self, places=self.places[rows], repeats=self.repeats[rows], joint=self.joint[rows], values=values
        )

    def scores(self) -> pd.DataFrame:
        exposed = {name: own[:_RECORDED, own[_EXPOSURE] > 0] for name, own in self.values.items()}
        return score_table({name: ValidationSums.of(own) for name, own in exposed.items()})

    @property
    def logliks(self) -> Array:
        return sum((own[_LOGLIK] for own in self.values.values()), self.joint)


def _of_block(responses: Sequence[Judged], block: Block) -> tuple[Gaps, tuple[Array, ...]]:
    values = [by_row(judged, block) for judged in responses]
    places = np.asarray(block.places, np.intp)
    return Gaps.of(responses, block), (places, block.repeats, dependence_logliks(responses[0].book, block), *values)


def on_the_same_rows(first: RowPredictions, second: RowPredictions) -> tuple[RowPredictions, RowPredictions]:
    if np.array_equal(first.places, second.places):
        return first, second
    if not all((np.diff(own.places) > 0).all() for own in (first, second)):
        raise MglmError("The two fits use different rows of the data. Choose rows that both can use, with where.")
    shared, ours, theirs = np.intersect1d(first.places, second.places, assume_unique=True, return_indices=True)
    lost = first.places.size + second.places.size - 2 * shared.size
    warn(f"The comparison leaves out {counted(lost, 'row')} that only one of the two fits can use.")
    return first.take(ours), second.take(theirs)


@dataclass(frozen=True, eq=False)
class Rivals:
    """The first stands for what is in force, and the second for what would replace it."""

    names: tuple[str, str]
    first: RowPredictions
    second: RowPredictions

    def __post_init__(self) -> None:
        if not self.shared:
            own = " and ".join(listing(outcomes.values) for outcomes in (self.first, self.second))
            raise MglmError(f"The fits have no response in common: they have {own}. Give two margins one name=.")
        for name in self.shared:
            ours, theirs = self.first.values[name], self.second.values[name]
            if not np.array_equal(ours[_EXPOSURE] > 0, theirs[_EXPOSURE] > 0):
                raise MglmError(
                    f"The two fits judge {name!r} on different rows, as a severity and a pure premium do. Compare "
                    "two of one kind: a severity in a Model with its count is a pure premium."
                )
            if not np.allclose(ours[_RECORDED], theirs[_RECORDED], 1e-9, 0):
                raise MglmError(
                    f"{name!r} has other actual values in one fit than in the other. Give both the same response, "
                    "the same weights and the same frequency."
                )
            shares = [own[_EXPOSURE] / own[_EXPOSURE].sum() for own in (ours, theirs)]
            if not np.allclose(shares[0], shares[1], 1e-6, 0):
                warn(f"The two fits give {name!r} different exposures, so their Ginis are not of the same thing.")
            if (name in self.first.censored) != (name in self.second.censored):
                warn(
                    f"Only one fit takes {name!r} as censored. It predicts the whole loss, and the other predicts the "
                    "loss as it was recorded. Each is scored against its like, and the double lift has the whole loss. "
                    "To compare them on one footing, give both the same censored."
                )

    @property
    def shared(self) -> list[str]:
        return [name for name in self.first.values if name in self.second.values]

    def _actual(self, name: str) -> Array:
        """Return a response's actual values. If both fits complete censored ones, their mean favours neither."""
        having = [outcomes for outcomes in (self.first, self.second) if name in outcomes.values]
        completing = [outcomes for outcomes in having if name in outcomes.censored] or having[:1]
        return np.mean([outcomes.values[name][_ACTUAL] for outcomes in completing], axis=0)

    def scores(self) -> pd.DataFrame:
        """Return both fits' scores. A deviance or a log-likelihood is NaN where the two are not of the same thing."""
        tables = []
        for outcomes in (self.first, self.second):
            values = dict(outcomes.values)
            for name in self.first.censored & self.second.censored:
                values[name] = values[name].copy()
                values[name][_ACTUAL] = self._actual(name)
            table = replace(outcomes, values=values).scores()
            for name in self.shared:
                if self.first.scales[name] != self.second.scales[name]:
                    table.loc[name, "deviance"] = np.nan
                if self.first.measures[name] != self.second.measures[name]:
                    table.loc[name, "loglik"] = np.nan
            tables.append(table)
        return pd.concat(tables, keys=self.names, names=["model"])

    def scores_by_response(self) -> pd.DataFrame:
        """Return the scores, with those of one response together."""
        scores = self.scores().swaplevel()
        return scores.iloc[np.argsort(pd.factorize(scores.index.get_level_values(0))[0], kind="stable")]

    def vuong(self) -> pd.DataFrame:
        """For each response whose two likelihoods are of the same thing, and for all together if every one is."""
        first, second = self.first, self.second
        alike = [name for name in self.shared if first.measures[name] == second.measures[name]]
        with np.errstate(invalid="ignore"):
            gains = {name: second.values[name][_LOGLIK] - first.values[name][_LOGLIK] for name in alike}
            used = {name: first.values[name][_EXPOSURE] > 0 for name in alike}
            if 1 < len(alike) == len(first.values) == len(second.values):
                gains["total"], used["total"] = second.logliks - first.logliks, np.any([*used.values()], axis=0)
        names = [*self.shared, *(name for name in gains if name not in self.shared)]
        rows = {name: _vuong(gain[used[name]], first.repeats[used[name]]) for name, gain in gains.items()}
        table = pd.DataFrame([*rows.values()], [*rows], ["gain", "statistic", "p_value"], dtype=float)
        return table.reindex(pd.Index(names, name="response"))

    def _premiums(self, responses: Sequence[str]) -> tuple[Array, Array]:
        """Repeats, exposure, actual and the two expectations on each exposed row; and the second's over the first's.

        Each fit's premium is the sum of those of the responses that it has.
        """
        premiums = []
        for name, outcomes in zip(self.names, (self.first, self.second), strict=True):
            parts = np.array([outcomes.values[response] for response in responses if response in outcomes.values])
            if not parts.size:
                raise MglmError(
                    f"The fit {name!r} does not have {listing(responses)}, so it has no premium to compare with. Name "
                    "one of its responses too."
                )
            premium = parts[:, _EXPECTED].sum(axis=0)
            is_exposed = (parts[:, _EXPOSURE] > 0).any(axis=0)
            if not (is_exposed.any() and np.isfinite(premium).all() and (premium[is_exposed] > 0).all()):
                raise MglmError(
                    f"This compares premiums by their ratio, so those of {listing(responses)} must be finite and "
                    "positive on some rows, and on all that are exposed. Use a log link, and a family with a finite "
                    "mean."
                )
            premiums.append(premium)
        values = np.array([self.first.repeats, self._exposure(responses), self._total_actual(responses), *premiums])
        values = values[:, values[1] > 0]
        before, after = values[3:]
        return values, rate_of(np.where(before > 0, after, _FROM_NOTHING), np.where(before > 0, before, 1.0))

    def _exposure(self, responses: Sequence[str]) -> Array:
        """Return each row's largest exposure: in the first fit, or in the second where the first has none."""
        first, second = (
            np.max([outcomes.values[name][_EXPOSURE] for name in responses if name in outcomes.values], axis=0)
            for outcomes in (self.first, self.second)
        )
        return np.where(first > 0, first, second)

    def _total_actual(self, responses: Sequence[str]) -> Array:
        """Return the sum of the responses, in which a cost that the two fits split in different ways counts once."""
        only_first = [name for name in responses if name not in self.second.values]
        only_second = [name for name in responses if name not in self.first.values]
        if only_first and only_second:
            in_first = sum(self.first.values[name][_RECORDED] for name in responses if name in self.first.values)
            in_second = sum(self.second.values[name][_RECORDED] for name in responses if name in self.second.values)
            if np.allclose(in_first, in_second, _SAME_AMOUNT, 0):
                responses = [name for name in responses if name in self.first.values]
            else:
                warn(
                    f"Only {self.names[0]!r} has {listing(only_first)}, and only {self.names[1]!r} has "
                    f"{listing(only_second)}. What is actual adds them all up, which is too much if they overlap. The "
                    "premiums and their changes are not affected. To leave some out, name the others in response."
                )
        return np.sum([self._actual(name) for name in responses], axis=0)

    def _table(self, band: Array, values: Array, index: pd.Index) -> pd.DataFrame:
        sums = np.array([np.bincount(band, x, len(index)) for x in values]).T
        table = pd.DataFrame(sums, index, [*RESERVED[:3], *self.names]).astype({"rows": np.int64})
        return table.assign(change=table[self.names[1]] / table[self.names[0]] - 1)

    def double_lift(self, responses: Sequence[str], bins: int) -> pd.DataFrame:
        check_count("bins", bins)
        values, ratio = self._premiums(responses)
        starts = band_starts(Histogram.of(ratio, values[1]), bins)
        index = pd.RangeIndex(1, starts.size + 2, name="band")
        return self._table(np.searchsorted(starts, ratio, side="right"), values, index)

    def dislocation(self, responses: Sequence[str], edges: Any) -> pd.DataFrame:
        values, ratio = self._premiums(responses)
        edges = _changes(edges)
        texts = [f"{100 * edge:+.6g}%" for edge in edges]
        labels = [f"{texts[0]} or less", *(f"{a} to {b}" for a, b in pairwise(texts)), f"over {texts[-1]}"]
        # An edge is rounded as the ratios were, so that a change of exactly 10% is not above 10%.
        band = np.searchsorted(rate_of(1 + edges, np.ones(1)), ratio)
        table = self._table(band, values, pd.Index(labels, name="band"))
        table.insert(1, "share", table["rows"] / table["rows"].sum())
        return table


def _changes(edges: Any) -> Array:
    try:
        values = np.array(edges, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not (np.diff([-1, *values, np.inf]) > 0).all():
        raise MglmError("edges must be increasing changes above −1, such as [-0.1, 0, 0.1] for 10% either way.")
    if values.size > _MOST_EDGES:
        raise MglmError(f"edges has {values.size:,} values, and the limit is {_MOST_EDGES:,}. Use wider bands.")
    return values


def _vuong(gains: Array, repeats: Array) -> list[float]:
    """The sum of the gains over its standard deviation (Vuong, 1989). A row's gain covers all its repeats."""
    with np.errstate(all="ignore"):
        total, rows = gains.sum(), repeats.sum()
        spread = np.sqrt(np.sum(repeats * (gains / repeats - total / rows) ** 2))
        z = 0.0 if max(spread, abs(total)) < _ALIKE else total / spread
    return [total, z, 2 * special.ndtr(-abs(z))]
