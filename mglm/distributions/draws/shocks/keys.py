"""The keys of one shock on a block of rows, with the distribution of each key's factor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mglm.data.block import Block
from mglm.distributions.draws.seeds import DrawBatch, shared_tails
from mglm.distributions.shocks.history import ShockHistory
from mglm.distributions.shocks.specification import Shock
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.factor_density import posterior_log_density, posterior_quantiles
from mglm.numerics.factor_integral import FactorPosterior
from mglm.numerics.truncated import normal_logpdf

# The keys whose quantile functions are worked out together, which bounds the memory.
_KEYS_PER_BATCH = 4096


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
        curves = [posterior_quantiles(self.posterior.take(batch)) for batch in batches]
        return IncreasingCurves(*(np.concatenate(parts) for parts in zip(*curves, strict=True)))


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
    """

    number: int
    codes: Array
    key_of_row: Array
    known: _KeysWithHistory | None = None
    score_line: Array | None = None

    @classmethod
    def of(cls, shock: Shock, block: Block, history: ShockHistory | None) -> "ShockKeys":
        """Return the keys of a shock on a block, with what any `history` says of them."""
        column = np.asarray(block.columns[shock.key_column])
        codes, example_rows, key_of_row = np.unique(column, return_index=True, return_inverse=True)
        if history is None or history.posterior is None:
            return cls(shock.number, codes, key_of_row)

        indices = history.key_indices(block)[example_rows]
        keys = np.flatnonzero(indices >= 0)
        if not keys.size:
            return cls(shock.number, codes, key_of_row)
        known = _KeysWithHistory(keys, indices[keys], history.posterior.take(indices[keys]))
        return cls(shock.number, codes, key_of_row, known, np.array([np.zeros(keys.size), np.ones(keys.size)]))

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
