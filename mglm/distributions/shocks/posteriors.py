"""The posterior of every key's factor under several shocks, by passing messages between the keys.

A key with many rows, such as a year of a whole book, has its factor *determined*. The other keys then read the rows at
that factor's posterior mean, as the fit does. In a small history, such as one customer's five years, no year's factor
is determined. It is then integrated out, so that it neither takes up the customer's experience nor counts as known.

A *crossing* is the rows that have all their keys in common. For each of its keys, it sends a *message*: its likelihood
as a function of that key's factor, with the other factors integrated over their *cavities*. A cavity is a posterior
without the crossing's own message. This is belief propagation (Pearl, 1988), and is exact if the keys form no circle.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import normal_scale
from mglm.copulas.factors.link_sums import sum_over_cells
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.shocks.conditional import Links, RowCopula, RowsByKey, ShockedRows
from mglm.numerics import Array
from mglm.numerics.factor_density import on_finer_nodes
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, integrate_over_factor
from mglm.numerics.special import log_add_exp, log_sum_exp

# A factor is determined if its uncertainty adds less than this variance to the normal scores of what it leaves.
_MAX_BLUR_IF_DETERMINED = 2e-3
# Its rows must also be spread over about so many crossings, or it cannot be told from the factors of the later keys.
_MIN_CROSSINGS_IF_DETERMINED = 30
# So many nodes integrate out a factor that is not determined. The crossings of many shocks share the greater number.
_N_CAVITY_NODES = 12
_MAX_COMBINATIONS_OF_NODES = 64
# A history of so few rows, by the number of shocks, is cheap, and gets this many times as many nodes.
_FEW_ROWS = {2: 200, 3: 20}
_MORE_NODES_FOR_FEW_ROWS = 2
# About so many nodes, over all combinations, are worked out together.
_NODES_PER_BATCH = 2**17
# The messages have settled if no posterior mean moves by this share of its standard deviation in a sweep.
_SETTLED_MOVE = 0.1
_MAX_SWEEPS = 4
# Normal scores are cut here, so that the end of an interval at 0 or 1 has a change of zero.
_MAX_SCORE = 40.0


class KeyedLinks(NamedTuple):
    """One shock on some rows: its `links`, and the number of each row's key. Every number from 0 up has a row."""

    links: Links
    key_of_row: Array

    @property
    def n_keys(self) -> int:
        """The number of distinct keys."""
        return int(self.key_of_row.max()) + 1

    def log_factor_at(self, scores: Array) -> Array:
        """Return the log of each row's factor, from a normal score for each key."""
        return special.log_ndtr(scores)[self.key_of_row]


class CrossedPosteriors(NamedTuple):
    """Each shock's `posteriors`, and the settled `messages` between the keys if an earlier factor is undetermined."""

    posteriors: list[FactorPosterior]
    messages: "Messages | None" = None


class _Cavities(NamedTuple):
    """One shock's factor in each crossing, on a few nodes.

    Attributes:
        scores: The normal scores of the nodes, as (crossings, nodes).
        log_weights: Their log probabilities, up to a constant. A determined factor has −∞ on all nodes but the first.
    """

    scores: Array
    log_weights: Array


def left_by_shocks(rows: ShockedRows, shocks: Sequence[KeyedLinks], scores: Sequence[Array]) -> ShockedRows:
    """Return what the shocks leave of the rows' uniforms, if each shock's keys have factors with these `scores`."""
    for shock, scores_of_keys in zip(shocks, scores, strict=True):
        rows = rows.given_factor(shock.links, shock.log_factor_at(scores_of_keys))
    return rows


@dataclass(frozen=True, eq=False)
class CrossedKeys:
    """Observed rows under one or more shocks.

    Attributes:
        rows: The responses.
        repeats: How often each row counts, or None for once.
        shocks: The shocks, in the order in which they are applied.
        copulas: The copulas that join what the last shock leaves.
    """

    rows: ShockedRows
    repeats: Array | None
    shocks: Sequence[KeyedLinks]
    copulas: Sequence[RowCopula]

    def posteriors(self, n_wanted: int) -> CrossedPosteriors:
        """Return the posterior of each key's factor, for each of the first `n_wanted` shocks.

        The shocks are first taken in order, each as if no other followed it. That is enough if every earlier factor is
        determined. Otherwise each in turn is worked out again, given the cavities of all the others.
        """
        posteriors: list[FactorPosterior] = []
        is_determined: list[Array] = []
        left = self.rows
        for number, shock in enumerate(self.shocks[:-1]):
            posteriors.append(self._posterior_given_known_factors(number, left))
            is_determined.append(self._is_determined(number, left, posteriors[-1]))
            if not is_determined[-1].all():
                messages = Messages(self, posteriors, is_determined)
                return CrossedPosteriors(messages.settled_posteriors()[:n_wanted], messages)
            left = left_by_shocks(left, [shock], [posteriors[-1].score_means])

        if n_wanted == len(self.shocks):
            posteriors.append(self._posterior_given_known_factors(n_wanted - 1, left))
        return CrossedPosteriors(posteriors[:n_wanted])

    def _posterior_given_known_factors(self, number: int, left: ShockedRows) -> FactorPosterior:
        """Return the posterior of one shock's factors, from the rows as the earlier shocks have `left` them."""
        shock = self.shocks[number]
        copulas = self.copulas if number == len(self.shocks) - 1 else []
        return RowsByKey(left, shock.key_of_row, self.repeats).posterior(shock.links, copulas, shock.n_keys)

    def _is_determined(self, number: int, left: ShockedRows, posterior: FactorPosterior) -> Array:
        """Return whether each key's factor is known well enough that the later shocks may take it as known.

        `left` has the rows as the earlier shocks leave them, and `posterior` is that of this shock's factors.
        """
        shock = self.shocks[number]
        repeats = np.ones(left.n_rows) if self.repeats is None else self.repeats
        n_rows = np.bincount(shock.key_of_row, repeats)

        sds = np.sqrt(posterior.score_variances)
        above = left_by_shocks(left, [shock], [posterior.score_means + sds])
        below = left_by_shocks(left, [shock], [posterior.score_means - sds])
        blur = np.zeros(shock.n_keys)
        for margin in shock.links.keys() & left.sides.keys():
            high = np.clip(above.sides[margin].upper_on(normal_scale), -_MAX_SCORE, _MAX_SCORE)
            low = np.clip(below.sides[margin].upper_on(normal_scale), -_MAX_SCORE, _MAX_SCORE)
            blur = np.maximum(blur, np.bincount(shock.key_of_row, repeats * ((high - low) / 2) ** 2) / n_rows)

        # Kish's effective number of crossings.
        crossing_of_row, first_rows = kinds_of_equal_rows([each.key_of_row for each in self.shocks], left.n_rows)
        squared_sizes = np.bincount(crossing_of_row, repeats) ** 2
        n_crossings = n_rows**2 / np.bincount(shock.key_of_row[first_rows], squared_sizes)
        return (blur < _MAX_BLUR_IF_DETERMINED) & (n_crossings >= _MIN_CROSSINGS_IF_DETERMINED)


class Messages:
    """The state of belief propagation between crossed keys.

    Attributes:
        keys: The rows and their shocks.
        posteriors: The posteriors so far, of the first few shocks or of all.
        is_determined: For each of those shocks, whether each key's factor is taken as known.
        cavities: For each of those shocks, its factor in each crossing.
        key_of_crossing: For each shock, the number of each crossing's key.
        crossing_sizes: The number of each crossing's rows, with their repeats.
    """

    def __init__(self, keys: CrossedKeys, posteriors: list[FactorPosterior], is_determined: list[Array]) -> None:
        """Start from the `posteriors` of the first shocks. Only the last of those has factors that are undetermined."""
        self.keys = keys
        self.posteriors = posteriors
        self.is_determined = is_determined
        key_columns = [shock.key_of_row for shock in keys.shocks]
        crossing_of_row, first_rows = kinds_of_equal_rows(key_columns, keys.rows.n_rows)
        # The rows of each crossing are laid out as a unit's nodes are, one crossing after another.
        self._sorted_rows = np.argsort(crossing_of_row, kind="stable")
        self._rows_by_crossing = FactorNodes(np.bincount(crossing_of_row), scores=np.zeros(keys.rows.n_rows))
        self.crossing_sizes = np.bincount(crossing_of_row, keys.repeats)
        self.key_of_crossing = [key_of_row[first_rows] for key_of_row in key_columns]

        n_other_shocks = len(keys.shocks) - len(posteriors)
        self._n_nodes = max(min(_N_CAVITY_NODES, int(_MAX_COMBINATIONS_OF_NODES ** (1 / n_other_shocks))), 2)
        if keys.rows.n_rows <= _FEW_ROWS.get(len(keys.shocks), 0):
            self._n_nodes *= _MORE_NODES_FOR_FEW_ROWS
        self.cavities: dict[int, _Cavities] = {}
        for number in range(len(posteriors)):
            self._update_cavities(number)

    def settled_posteriors(self) -> list[FactorPosterior]:
        """Return the posteriors of all the shocks, after the messages have gone to and fro until they settle."""
        shocks = self.keys.shocks
        for number in range(len(self.posteriors), len(shocks)):
            is_last = number == len(shocks) - 1
            self.is_determined.append(
                self._meets_no_open_factor() if is_last else np.zeros(shocks[number].n_keys, bool)
            )
            self.posteriors.append(self._posterior_of(number, np.arange(shocks[number].n_keys)))
            self._update_cavities(number)

        # The last shock has seen all the others. So a sweep ends as soon as the others no longer move.
        for _ in range(_MAX_SWEEPS):
            largest_move = max(self._update(number) for number in range(len(shocks) - 1))
            if largest_move < _SETTLED_MOVE:
                break
            self._update(len(shocks) - 1)
        return self.posteriors

    def _meets_no_open_factor(self) -> Array:
        """Return whether each key of the last shock meets only determined factors. No message then changes it."""
        *earlier_keys, last_keys = self.key_of_crossing
        is_open = np.any([~known[keys] for known, keys in zip(self.is_determined, earlier_keys, strict=True)], axis=0)
        return np.bincount(last_keys, is_open) == 0

    def _update(self, number: int) -> float:
        """Work out one shock's undetermined factors again. Return the largest move of a mean, over its SD."""
        keys = np.flatnonzero(~self.is_determined[number])
        if not keys.size:
            return 0.0
        old = self.posteriors[number]
        new = self._posterior_of(number, keys)
        self.replace_posteriors(number, keys, new)
        self._update_cavities(number)
        return float((np.abs(new.score_means - old.score_means[keys]) / np.sqrt(new.score_variances)).max())

    def replace_posteriors(self, number: int, keys: Array, new: FactorPosterior) -> None:
        """Give these keys of one shock their `new` posteriors. The cavities stay as they are."""
        old = self.posteriors[number]
        units = np.arange(old.nodes.n_units)
        units[keys] = units.size + np.arange(keys.size)
        self.posteriors[number] = FactorPosterior.concatenate([old, new]).take(units)

    def _posterior_of(self, number: int, keys: Array) -> FactorPosterior:
        """Return the posterior of one shock's factor for these keys, from the messages of all their crossings."""

        def logliks(nodes: FactorNodes) -> Array:
            counts = np.zeros(self.keys.shocks[number].n_keys, np.intp)
            counts[keys] = nodes.counts
            key_of_crossing = self.key_of_crossing[number]
            positions = FactorNodes(counts, nodes.scores).cells(key_of_crossing).nodes
            messages = self.of_crossings(number, FactorNodes(counts[key_of_crossing], nodes.scores[positions]))
            return np.bincount(positions, messages, nodes.size)

        return integrate_over_factor(logliks, keys.size, is_noisy=self.keys.rows.is_noisy_under(self.keys.copulas))

    def _update_cavities(self, number: int) -> None:
        """Put one shock's factor in each crossing on the Gauss rule of its posterior, less the crossing's message."""
        posterior = self.posteriors[number]
        key_of_crossing = self.key_of_crossing[number]
        scores = np.repeat(posterior.score_means[key_of_crossing, None], self._n_nodes, axis=1)
        log_weights = np.full(scores.shape, -np.inf)
        log_weights[:, 0] = 0.0

        is_open = ~self.is_determined[number][key_of_crossing]
        if is_open.any():
            rule = on_finer_nodes(posterior, posterior.steps / 2).gauss_rule(self._n_nodes)
            scores[is_open] = rule.scores[key_of_crossing[is_open]]
            nodes = FactorNodes(is_open * self._n_nodes, scores[is_open].ravel())
            messages = self.of_crossings(number, nodes).reshape(-1, self._n_nodes)
            log_ratios = np.log(rule.weights[key_of_crossing[is_open]]) - messages
            log_weights[is_open] = np.where(np.isfinite(log_ratios), log_ratios, -np.inf)
        self.cavities[number] = _Cavities(scores, log_weights)

    def of_crossings(self, number: int, nodes: FactorNodes, known_scores: Mapping[int, float] | None = None) -> Array:
        """Return the log of each crossing's likelihood at its `nodes` of one shock's factor.

        The other factors are integrated over their cavities. A later shock that has no cavities yet is left out.
        `known_scores` has, by the number of a shock, a normal score at which its factor is held in every crossing.
        """
        cavities = dict(self.cavities)
        shape = (nodes.n_units, 1)
        for other, score in (known_scores or {}).items():
            cavities[other] = _Cavities(np.broadcast_to(score, shape), np.broadcast_to(0.0, shape))
        others = [other for other in sorted(cavities) if other != number]
        all_combinations = np.array(list(product(*(range(cavities[i].scores.shape[1]) for i in others))), np.intp)
        n_batches = min(1 + len(all_combinations) * nodes.size // _NODES_PER_BATCH, len(all_combinations))
        crossings = np.flatnonzero(nodes.counts)

        messages = np.full(nodes.size, -np.inf)
        for combinations in np.array_split(all_combinations, n_batches):
            # A *variant* is a crossing at one combination of the other factors' nodes.
            log_weights = np.zeros((crossings.size, len(combinations)))
            for other, chosen in zip(others, combinations.T, strict=True):
                log_weights += cavities[other].log_weights[np.ix_(crossings, chosen)]
            places, combination_of_variant = np.nonzero(log_weights > -np.inf)
            if not places.size:
                continue
            crossing_of_variant = crossings[places]
            scores = {
                other: cavities[other].scores[crossing_of_variant, chosen[combination_of_variant]]
                for other, chosen in zip(others, combinations.T, strict=True)
            }

            cells = nodes.cells(crossing_of_variant)
            variant_nodes = FactorNodes(nodes.counts[crossing_of_variant], nodes.scores[cells.nodes])
            logliks = self._logliks(number, crossing_of_variant, variant_nodes, scores)
            logliks += log_weights[places, combination_of_variant][cells.rows]
            terms = np.full((len(combinations), nodes.size), -np.inf)
            terms[combination_of_variant[cells.rows], cells.nodes] = np.where(logliks < np.inf, logliks, -np.inf)
            messages = log_add_exp(messages, log_sum_exp(terms))
        return messages

    def _logliks(self, number: int, crossings: Array, nodes: FactorNodes, other_scores: dict[int, Array]) -> Array:
        """Return the log-likelihood of these `crossings`, which may repeat, at their `nodes` of one shock's factor.

        `other_scores` has the normal score of each one's other factors, by the number of the shock.
        """
        shocks = self.keys.shocks
        members = self._rows_by_crossing.cells(crossings)
        positions = self._sorted_rows[members.nodes]
        rows = self.keys.rows.take(positions)
        crossing_of_row = members.rows
        repeats = np.ones(positions.size) if self.keys.repeats is None else self.keys.repeats[positions]
        log_factors = {other: special.log_ndtr(scores[crossing_of_row]) for other, scores in other_scores.items()}

        earlier_logliks = np.zeros(rows.n_rows)
        for other in range(number):
            earlier_logliks += rows.logliks(shocks[other].links, log_factors[other])
            rows = rows.given_factor(shocks[other].links, log_factors[other])
        logliks = np.bincount(crossing_of_row, earlier_logliks * repeats, nodes.n_units)[nodes.units]

        later = [other for other in other_scores if other > number]
        copulas = self.keys.copulas if len(other_scores) == len(shocks) - 1 else []
        by_crossing = RowsByKey(rows, crossing_of_row, repeats)
        if not later:
            return logliks + by_crossing.logliks_with_copulas(shocks[number].links, copulas, nodes)

        def later_logliks(row_of_cell: Array, log_factor: Array) -> Array:
            cells = rows.take(row_of_cell).given_factor(shocks[number].links, log_factor)
            steps = [(shocks[other].links, log_factors[other][row_of_cell]) for other in later]
            return logliks_given_factors(cells, steps, copulas)[None]

        is_used = np.ones(rows.n_rows, bool)
        logliks += sum_over_cells(later_logliks, 1, nodes, crossing_of_row, is_used, repeats)[0]
        return logliks + by_crossing.logliks(shocks[number].links, nodes)


def logliks_given_factors(
    rows: ShockedRows, shocks: Sequence[tuple[Links, Array]], copulas: Sequence[RowCopula]
) -> Array:
    """Return each row's log-likelihood under some shocks and then the `copulas`, relative to independence.

    Each of the `shocks` is its links, with the log of each row's factor.
    """
    logliks = np.zeros(rows.n_rows)
    for number, (links, log_factor) in enumerate(shocks):
        logliks += rows.logliks(links, log_factor)
        if copulas or number + 1 < len(shocks):
            rows = rows.given_factor(links, log_factor)
    return logliks + rows.copula_logliks(copulas)
