"""The keys of one shock on a block of rows, with the distribution of each key's factor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mglm.data.block import Block
from mglm.distributions.draws.seeds import DrawBatch, shared_tails
from mglm.distributions.shocks.history import ShockHistory
from mglm.distributions.shocks.joint_factors import GRID
from mglm.distributions.shocks.meetings import OpenMeetings, batches_of_meetings
from mglm.distributions.shocks.specification import Shock
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.factor_density import posterior_log_density, quantile_curves
from mglm.numerics.factor_integral import FactorPosterior
from mglm.numerics.truncated import normal_logpdf

# The keys whose quantile functions are worked out together, which bounds the memory.
_KEYS_PER_BATCH = 4096
# The quantiles of a factor given an earlier one are tabulated at these normal scores.
_KNOTS = np.linspace(-7, 7, 57)


@dataclass(frozen=True, eq=False)
class _KeysWithHistory:
    """Those keys of a block that are in the history.

    Attributes:
        keys: Their positions among the block's keys.
        indices: Their positions among the history's keys.
        posterior: The posterior of their factors, under the fitted parameters.
    """

    keys: Array
    indices: Array
    posterior: FactorPosterior

    @cached_property
    def quantiles(self) -> IncreasingCurves:
        """Each key's curve from a standard normal number to the normal score of its factor."""
        batches = np.split(np.arange(self.keys.size), np.arange(_KEYS_PER_BATCH, self.keys.size, _KEYS_PER_BATCH))
        curves = [quantile_curves(self.posterior.take(batch)) for batch in batches]
        return IncreasingCurves(*(np.concatenate(parts) for parts in zip(*curves, strict=True)))


@dataclass(frozen=True, eq=False)
class _KeysGivenEarlier:
    """Those keys of a block whose factor a history ties to that of a key of the shock before.

    Attributes:
        keys: Their positions among the block's keys.
        earlier: The block's keys of the shock before, under the fitted parameters.
        earlier_keys: The position among those of the key that each is tied to.
        quantiles: The quantiles of each key's normal score given the earlier one's, as (keys, `GRID`, `_KNOTS`).
    """

    keys: Array
    earlier: "ShockKeys"
    earlier_keys: Array
    quantiles: Array

    def scores(self, batch: DrawBatch, normal_numbers: Array) -> Array:
        """Return the factors' normal scores at these `normal_numbers`, given the earlier factors of the same draws."""
        # This takes several megabytes, which few programs need.
        from scipy import ndimage

        earlier_scores = special.ndtri_exp(self.earlier.draw(batch)[self.earlier_keys])
        positions = [
            np.broadcast_to(np.arange(self.keys.size)[:, None], earlier_scores.shape),
            np.interp(earlier_scores, GRID, np.arange(GRID.size)),
            np.interp(normal_numbers, _KNOTS, np.arange(_KNOTS.size)),
        ]
        return ndimage.map_coordinates(self.quantiles, positions, output=float, order=1, mode="nearest")


@dataclass(frozen=True, eq=False)
class ShockKeys:
    """The keys that one shock has on a block of rows. A key's factor is uniform, unless the key has a history.

    Attributes:
        number: The shock's position among the model's shocks.
        codes: The code of each key, in rising order. A key has the same code in every block.
        key_of_row: The position of each row's key in `codes`.
        known: The keys that have a history, if there are any.
        score_line: For each of those, the intercept and the slope of the line that takes its factor's normal score
            under the fitted parameters to that under drawn ones. It is (2, keys).
        given_earlier: The keys whose factor is drawn given that of the shock before, if there are any.
    """

    number: int
    codes: Array
    key_of_row: Array
    known: _KeysWithHistory | None = None
    score_line: Array | None = None
    given_earlier: _KeysGivenEarlier | None = None

    @classmethod
    def of(cls, shock: Shock, block: Block, history: ShockHistory | None, parts: Array | None = None) -> "ShockKeys":
        """Return the keys of a shock on a block, with what any `history` says of them.

        A key whose rows differ in the numbers `parts` is listed once for each part, always with the same code.
        """
        column = np.asarray(block.columns[shock.key_column])
        codes, example_rows, key_of_row = np.unique(column, return_index=True, return_inverse=True)
        if parts is not None:
            _, example_rows, key_of_row = np.unique(key_of_row * (parts.max() + 1) + parts, True, True)
            codes = column[example_rows]
        if history is None or history.posterior is None:
            return cls(shock.number, codes, key_of_row)

        indices = history.key_indices(block)[example_rows]
        keys = np.flatnonzero(indices >= 0)
        if not keys.size:
            return cls(shock.number, codes, key_of_row)
        known = _KeysWithHistory(keys, indices[keys], history.posterior.take(indices[keys]))
        return cls(shock.number, codes, key_of_row, known, np.array([np.zeros(keys.size), np.ones(keys.size)]))

    @classmethod
    def given(
        cls, earlier: "ShockKeys", block: Block, history: ShockHistory, meetings: OpenMeetings, key_indices: Array
    ) -> "ShockKeys":
        """Return the keys of a shock whose factors are drawn given the `earlier` shock's, where they have met.

        A key that has met several of the block's earlier keys is drawn given each, from one random number. So every
        row has the right joint posterior. `key_indices` has each row's keys in the history, for all the shocks.
        """
        is_open = meetings.contains(key_indices)
        if not is_open.any():
            return cls.of(history.shock, block, history)
        own = cls.of(history.shock, block, history, parts=is_open * (1 + earlier.key_of_row))
        keys, examples = np.unique(own.key_of_row[is_open], return_index=True)
        rows = np.flatnonzero(is_open)[examples]

        quantiles = np.empty((keys.size, GRID.size, _KNOTS.size), np.float32)
        for batch in batches_of_meetings(keys.size):
            curves = meetings.joint_factors(key_indices[:, rows[batch]]).quantiles_given_first()
            quantiles[batch] = curves(_KNOTS[None]).reshape(batch.size, GRID.size, _KNOTS.size)
        return replace(own, given_earlier=_KeysGivenEarlier(keys, earlier, earlier.key_of_row[rows], quantiles))

    def after(self, history: ShockHistory, change: Array) -> "ShockKeys":
        """Return the keys with what the `history` would say of them after this `change` in the parameters."""
        if self.known is None:
            return self
        shifts, ratios = np.array(history.moment_changes(change))[:, self.known.indices]
        return replace(self, score_line=np.array([shifts + (1 - ratios) * self.known.posterior.score_means, ratios]))

    @cached_property
    def _position_among_known(self) -> Array:
        """The position of each key among those that have a history, or −1."""
        positions = np.full(self.codes.size, -1)
        if self.known is not None:
            positions[self.known.keys] = np.arange(self.known.keys.size)
        return positions

    def has_history(self, keys: Array) -> Array:
        """Return whether each of these keys has a history."""
        return self._position_among_known[keys] >= 0

    def draw(self, batch: DrawBatch) -> Array:
        """Return the log of each key's factor, as (keys, draws). All the blocks that have a key get the same."""
        tails = shared_tails(batch, self.number, self.codes)
        log_factors = np.log1p(-tails)
        if self.known is not None and self.score_line is not None:
            intercepts, slopes = self.score_line[..., None]
            fitted_scores = self.known.quantiles(-special.ndtri(tails[self.known.keys]))
            if self.given_earlier is not None:
                keys = self.given_earlier.keys
                scores = self.given_earlier.scores(batch, -special.ndtri(tails[keys]))
                fitted_scores[self._position_among_known[keys]] = scores
            log_factors[self.known.keys] = special.log_ndtr(intercepts + slopes * fitted_scores)
        return log_factors

    def history_logliks(self, keys: Array, scores: Array) -> Array:
        """Return the log-likelihood of a key's history, up to a constant, for pairs of a key and its factor's score."""
        logliks = np.zeros(scores.size)
        if self.known is None or self.score_line is None:
            return logliks
        pairs = np.flatnonzero(self.has_history(keys))
        units = self._position_among_known[keys[pairs]]
        intercepts, slopes = self.score_line[:, units]
        log_densities = posterior_log_density(self.known.posterior, units, (scores[pairs] - intercepts) / slopes)
        logliks[pairs] = log_densities - normal_logpdf(scores[pairs])
        return logliks
