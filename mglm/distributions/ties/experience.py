"""What their keys' histories say of some rows: how each margin's scores move, and how the moved scores correlate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.base.bounds import patterns
from mglm.distributions.ties.earlier import Earlier, kinds_of_history
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.processes import Process
from mglm.numerics import Array
from mglm.numerics.curves import Curves

# For terms of several responses, a row is integrated with its whole history where the copula might miss by this much.
_ROUGH = 8e-3


@dataclass(frozen=True, eq=False)
class Experience:
    """By place in the copula, `curves` take a response's normal score to one that is standard given the history.

    `correlations` are those of the latter, as (rows, responses, responses). Rows whose history is short, and for which
    that Gaussian copula is too rough, also have their `earlier` scores themselves.
    """

    curves: list[Curves]
    correlations: Array
    earlier: Earlier | None = None

    @classmethod
    def of(
        cls, process: Process, posterior: StatePosterior, lags: Array, jointly: bool
    ) -> Iterator[tuple[Array, "Experience"]]:
        """Yield sets of keys that are alike, with the experience of a row that comes `lags` after each key's last.

        `jointly` says that several responses will be integrated together.
        """
        whole = cls(*posterior.of_row(process, lags))
        if not (jointly and posterior.rows.size):
            yield np.arange(lags.size), whole
            return
        is_rough = whole.roughness(range(len(whole.curves))) > _ROUGH
        for kind, keys in patterns(kinds_of_history(posterior.rows) * is_rough):
            times = posterior.times[keys] + lags[keys]
            earlier = Earlier.of(process, times, posterior.rows[..., keys]) if kind.any() else None
            yield keys, replace(whole.take(keys), earlier=earlier)

    def take(self, rows: Array) -> "Experience":
        curves = [curve.take(rows) for curve in self.curves]
        return Experience(curves, self.correlations[rows], self.earlier and self.earlier.take(rows))

    def roughness(self, places: Sequence[int]) -> Array:
        """Return about the most by which the copula may miss a joint chance: as far as the curves are from straight."""
        if len(places) < 2 or self.earlier is not None:
            return np.zeros(len(self.correlations))
        middles = np.array([self.curves[i].values[:, 6:-4] for i in places])
        return 0.5 * np.abs(np.diff(middles, 2)).sum(axis=(0, 2))

    @cached_property
    def _inverses(self) -> dict[int, Curves]:
        return {}

    def inverse_curves(self, place: int) -> Curves:
        """Return the curves from scores given the history back to the plain ones."""
        if place not in self._inverses:
            self._inverses[place] = self.curves[place].inverse()
        return self._inverses[place]
