"""The pairs of keys whose factors a history ties together, and the joint posterior of each such pair.

A *meeting* is the earlier rows that have two keys in common, such as one customer's years in one region. It is *open*
if neither factor is determined, and if it is more than a small part of the earlier key's rows. The two factors are
then dependent, since either may explain the meeting's claims.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.copulas.compiled import quick_conditional_cdf
from mglm.distributions.shocks.joint_factors import (
    GRID,
    MIN_PROBABILITY,
    NEGLIGIBLE_PROBABILITY,
    JointFactors,
    on_grid,
    scaled_to_margins,
)
from mglm.distributions.shocks.posteriors import CrossedKeys, Messages
from mglm.numerics import Array
from mglm.numerics.factor_density import posterior_log_density
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior
from mglm.numerics.truncated import normal_logpdf

# A posterior with a smaller standard deviation is too narrow for the grid, and leaves little to depend on.
_MIN_SD = 0.12
# A meeting with a smaller share of the earlier key's rows moves a mean by about 1% at most through the dependence.
_MIN_SHARE_OF_ROWS = 1 / 60
# The tables of so many meetings are worked out together, which bounds the memory.
MEETINGS_PER_BATCH = 256
# The error of taking two factors as independent is that in the chance of a response above this quantile.
_QUANTILE_FOR_ERROR = 0.9


@dataclass(frozen=True, eq=False)
class OpenMeetings:
    """The open meetings between the keys of two shocks. A shock that stands in for the ties counts as one.

    Attributes:
        messages: The settled messages between all the keys of the history.
        first: The number of the earlier shock.
        second: The number of the later one.
        codes: One integer for each open meeting, in rising order.
    """

    messages: Messages
    first: int
    second: int
    codes: Array

    @classmethod
    def of(cls, messages: Messages, first: int, second: int) -> "OpenMeetings":
        """Return the meetings of these two shocks that are open."""
        keys = messages.key_of_crossing
        sizes = messages.crossing_sizes
        all_codes = cls(messages, first, second, np.zeros(0, np.intp))._codes_of(keys)
        _, meeting_of_crossing = np.unique(all_codes, return_inverse=True)
        shares = (
            np.bincount(meeting_of_crossing, sizes)[meeting_of_crossing] / np.bincount(keys[first], sizes)[keys[first]]
        )

        is_open = ~messages.is_determined[first][keys[first]] & (shares >= _MIN_SHARE_OF_ROWS)
        for number in (first, second):
            is_open &= (messages.posteriors[number].score_variances > _MIN_SD**2)[keys[number]]
        return cls(messages, first, second, np.unique(all_codes[is_open]))

    def _codes_of(self, keys: Sequence[Array] | Array) -> Array:
        """Return one integer for each pair of the two shocks' keys. `keys` has the indices for all the shocks."""
        return keys[self.first] * self.messages.posteriors[self.second].nodes.n_units + keys[self.second]

    def _keys_of(self, codes: Array) -> tuple[Array, Array]:
        """Return the index of the first key and that of the second, for the meetings with these codes."""
        return np.divmod(codes, self.messages.posteriors[self.second].nodes.n_units)

    @cached_property
    def _code_of_crossing(self) -> Array:
        """The code of the meeting that each crossing of all the keys belongs to."""
        return self._codes_of(self.messages.key_of_crossing)

    def contains(self, keys: Array) -> Array:
        """Return whether each row is in an open meeting. `keys` has its index for each shock, or −1 for a new key."""
        return (keys[self.first] >= 0) & (keys[self.second] >= 0) & np.isin(self._codes_of(keys), self.codes)

    def joint_factors(self, keys: Array) -> JointFactors:
        """Return the joint posterior for rows with these `keys`, each of which is in an open meeting.

        It is the meeting's likelihood, times a function of each factor alone, which is all that the other rows add.
        Iterative proportional fitting finds those two functions, since the margins are the known posteriors.
        """
        codes, unit_of_row = np.unique(self._codes_of(keys), return_inverse=True)
        first, second = self._margins_on_grid(codes)
        return JointFactors(
            scaled_to_margins(self._likelihoods(codes, NEGLIGIBLE_PROBABILITY), first, second), unit_of_row
        )

    def errors_if_independent(self, keys: Array) -> Array:
        """Return each row's relative error in the chance of a large value, if the factors are taken as independent.

        It is the largest over the responses that both shocks move, and is 0 for a row that is in no open meeting.
        """
        rows = np.flatnonzero(self.contains(keys))
        _, examples, meeting_of_row = np.unique(self._codes_of(keys[:, rows]), True, True)
        of_meetings = np.zeros(examples.size)
        for batch in batches_of_meetings(examples.size):
            joint = self.joint_factors(keys[:, rows[examples[batch]]]).probabilities
            first = joint.sum(axis=2)
            second = joint.sum(axis=1)
            for chances in self._chances_of_large_values:
                ratios = np.einsum("ui,ij,uj->u", first, chances, second) / np.einsum("uij,ij->u", joint, chances)
                of_meetings[batch] = np.fmax(of_meetings[batch], np.abs(ratios - 1))

        errors = np.zeros(keys.shape[1])
        errors[rows] = of_meetings[meeting_of_row]
        return errors

    @cached_property
    def _chances_of_large_values(self) -> list[Array]:
        """For each response that both shocks move, its chance of a large value, as (first factor, second factor)."""
        first_links = self.messages.keys.shocks[self.first].links
        second_links = self.messages.keys.shocks[self.second].links
        log_grid = special.log_ndtr(GRID)
        chances = []
        for margin in first_links.keys() & second_links.keys():
            log_u = np.full(GRID.size, np.log(_QUANTILE_FOR_ERROR))
            log_u = quick_conditional_cdf(first_links[margin], log_u, Bounds(log_grid), which=0).repeat(GRID.size)
            log_u = quick_conditional_cdf(second_links[margin], log_u, Bounds(np.tile(log_grid, GRID.size)), which=0)
            chances.append(-np.expm1(log_u).reshape(GRID.size, GRID.size))
        return chances

    def _margins_on_grid(self, codes: Array) -> list[Array]:
        """Return the posterior probabilities of each of the two factors in these meetings, as (meetings, grid)."""
        margins = []
        for number, keys in zip((self.first, self.second), self._keys_of(codes), strict=True):
            posterior = self.messages.posteriors[number]
            log_densities = posterior_log_density(posterior, keys.repeat(GRID.size), np.tile(GRID, keys.size))
            margins.append(special.softmax(log_densities.reshape(-1, GRID.size), axis=1))
        return margins

    def _likelihoods(self, codes: Array, negligible: float) -> Array:
        """Return the relative likelihood of the meetings with these sorted codes, as (meetings, first, second).

        Any other factor is integrated over its cavity. The likelihood is 0 where the product of the two factors'
        probabilities is `negligible`.
        """
        first, second = self._margins_on_grid(codes)
        is_used = first[:, :, None] * second[:, None, :] > negligible
        crossings = np.flatnonzero(np.isin(self._code_of_crossing, codes))
        meeting_of_crossing = np.searchsorted(codes, self._code_of_crossing[crossings])

        logliks = np.zeros(is_used.shape)
        counts = np.zeros(self._code_of_crossing.size, np.intp)
        for node in np.flatnonzero(is_used.any(axis=(0, 2))):
            places, columns = np.nonzero(is_used[meeting_of_crossing, node])
            counts[crossings] = np.bincount(places, minlength=crossings.size)
            of_cells = self.messages.of_crossings(
                self.second, FactorNodes(counts, GRID[columns]), {self.first: GRID[node]}
            )
            np.add.at(logliks[:, node], (meeting_of_crossing[places], columns), of_cells)

        logliks = np.where(is_used & (logliks < np.inf), logliks, -np.inf)
        return np.fmax(np.exp(logliks - logliks.max(axis=(1, 2), keepdims=True)), MIN_PROBABILITY) * is_used

    def _log_densities_without_open_meetings(self, number: int, keys: Array) -> Array:
        """Return the log densities of these sorted keys of one shock from all their other rows, as (keys, grid)."""
        key_of_crossing = self.messages.key_of_crossing[number]
        is_other = np.isin(key_of_crossing, keys) & ~np.isin(self._code_of_crossing, self.codes)
        log_densities = np.tile(normal_logpdf(GRID), (keys.size, 1))
        if is_other.any():
            nodes = FactorNodes(is_other * GRID.size, np.tile(GRID, is_other.sum()))
            logliks = self.messages.of_crossings(number, nodes).reshape(-1, GRID.size)
            np.add.at(log_densities, np.searchsorted(keys, key_of_crossing[is_other]), logliks)
        return log_densities

    def untangle(self) -> None:
        """Work out the two shocks' posteriors again if an open meeting has several crossings, as of several years.

        Those crossings form circles, in which messages count the same rows more than once. Here each meeting sends one
        message to each of its keys. That is exact if the later keys lie within the earlier ones.
        """
        if np.isin(self._code_of_crossing, self.codes).sum() == self.codes.size:
            return
        (first_keys, firsts), (second_keys, seconds) = (
            np.unique(keys, return_inverse=True) for keys in self._keys_of(self.codes)
        )
        log_first = self._log_densities_without_open_meetings(self.first, first_keys)
        log_second = self._log_densities_without_open_meetings(self.second, second_keys)
        batches = list(batches_of_meetings(self.codes.size))
        # The old posteriors may be too narrow, so the tables reach further than usual. Only one table is kept.
        table_of = lru_cache(maxsize=1)(lambda i: self._likelihoods(self.codes[batches[i]], NEGLIGIBLE_PROBABILITY**2))

        to_first = np.empty((self.codes.size, GRID.size))
        for i, batch in enumerate(batches):
            to_first[batch] = _log_message(table_of(i), log_second[seconds[batch]])
        np.add.at(log_first, firsts, to_first)
        for i, batch in enumerate(batches):
            to_second = _log_message(table_of(i).transpose(0, 2, 1), log_first[firsts[batch]] - to_first[batch])
            np.add.at(log_second, seconds[batch], to_second)

        for number, keys, log_densities in (
            (self.first, first_keys, log_first),
            (self.second, second_keys, log_second),
        ):
            self.messages.replace_posteriors(number, keys, on_grid(special.softmax(log_densities, axis=1)))


def _log_message(likelihoods: Array, log_densities: Array) -> Array:
    """Return the log of each meeting's likelihood, with the factor on its last axis integrated over these densities."""
    means = np.einsum("uij,uj->ui", likelihoods, special.softmax(log_densities, axis=1))
    return np.log(np.maximum(means, MIN_PROBABILITY))


def batches_of_meetings(n_meetings: int) -> Iterator[Array]:
    """Yield the positions of so many meetings, a batch at a time."""
    for start in range(0, n_meetings, MEETINGS_PER_BATCH):
        yield np.arange(start, min(start + MEETINGS_PER_BATCH, n_meetings))


class UntangledPosteriors(NamedTuple):
    """The shocks' `posteriors`, any `messages` between the keys, and the open `meetings` of each pair that has some."""

    posteriors: list[FactorPosterior]
    messages: Messages | None
    meetings: tuple[OpenMeetings, ...]


def untangled_posteriors(keys: CrossedKeys, n_wanted: int) -> UntangledPosteriors:
    """Return the posteriors of the first `n_wanted` shocks, with the last shock's open meetings untangled."""
    posteriors, messages = keys.posteriors(n_wanted)
    if messages is None:
        return UntangledPosteriors(posteriors, None, ())

    n_shocks = len(keys.shocks)
    of_pairs = [OpenMeetings.of(messages, first, second) for first, second in combinations(range(n_shocks), 2)]
    with_meetings = tuple(meetings for meetings in of_pairs if meetings.codes.size)
    for meetings in with_meetings:
        if meetings.second == n_shocks - 1:
            meetings.untangle()
    return UntangledPosteriors(messages.posteriors[:n_wanted], messages, with_meetings)
