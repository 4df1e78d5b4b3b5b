"""What earlier rows say of one shock's factors, and each shock's factor on later rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.distributions.shocks.conditional import Links
from mglm.distributions.shocks.specification import Shock
from mglm.numerics import Array
from mglm.numerics.factor_density import factor_prior, standardised_scores
from mglm.numerics.factor_integral import FactorPosterior


class FactorSensitivity(NamedTuple):
    """How the posterior of each key's factor moves with the model's parameters.

    With x the factor's normal score in posterior standard deviations from its mean, a small change in the parameters
    adds c₁x + c₂x² + … to the log density. These terms are its *tilts*.

    Attributes:
        tilt_gradients: For each power of x, the gradient of its coefficient, as (keys, parameters).
    """

    tilt_gradients: list[sparse.csr_array]

    def gradient_of_mean(self, posterior: FactorPosterior, values: Array) -> sparse.csr_array:
        """Return the gradient of each key's posterior mean of a function, which has these `values` at the nodes.

        A tilt by xᵈ moves that mean by its covariance with xᵈ.
        """
        x = standardised_scores(posterior)
        centred = posterior.centred(values)
        gradient = sparse.csr_array(self.tilt_gradients[0].shape)
        for power, tilt_gradient in enumerate(self.tilt_gradients, start=1):
            gradient = gradient + tilt_gradient * posterior.mean(centred * x**power)[:, None]
        return sparse.csr_array(gradient)


class KeyMatch(NamedTuple):
    """The `rows` of a block whose keys have a history, and the index of each one's key in it, in `key_indices`."""

    rows: Array
    key_indices: Array


@dataclass(frozen=True, eq=False)
class FactorsOfRows:
    """The distribution of one shock's factor on each of some rows.

    Attributes:
        posterior: The distinct distributions. Rows whose keys have no history share the prior.
        unit_of_row: The position of each row's distribution among those.
        key_of_unit: The index of each distribution's key in the history, or −1 for the prior.
    """

    posterior: FactorPosterior
    unit_of_row: Array
    key_of_unit: Array

    @classmethod
    def unknown(cls, n_rows: int) -> "FactorsOfRows":
        """Return the factor of so many rows that have no history."""
        return cls(factor_prior(), np.zeros(n_rows, np.intp), np.array([-1]))

    @property
    def key_of_row(self) -> Array:
        """The index of each row's key in the history, or −1 if it is not there."""
        return self.key_of_unit[self.unit_of_row]

    @property
    def has_history(self) -> bool:
        """Whether the history has the key of any of the rows."""
        return bool((self.key_of_unit >= 0).any())

    def take(self, rows: Array) -> "FactorsOfRows":
        """Return the factor on the rows at these positions, which may repeat."""
        units, unit_of_row = np.unique(self.unit_of_row[rows], return_inverse=True)
        return FactorsOfRows(self.posterior.take(units), unit_of_row, self.key_of_unit[units])


class ShockOnRows(NamedTuple):
    """One shock's `links`, and the distribution of its `factors` on each of some rows."""

    links: Links
    factors: FactorsOfRows


@dataclass(frozen=True, eq=False)
class ShockHistory:
    """What the earlier rows of some keys, such as years or customers, say of one shock's factors.

    Attributes:
        shock: The shock, with the columns of its key.
        keys: The codes of the keys in the history, sorted.
        posterior: The posterior of each key's factor, in the same order. It is None if there are no earlier rows.
        loose_keys: The keys without their spaces, capitals and leading zeros. They show a misspelt key.
        sensitivity: How the posterior moves with the parameters. It is there only for intervals and parameter risk.
    """

    shock: Shock
    keys: Array
    posterior: FactorPosterior | None
    loose_keys: Array
    sensitivity: FactorSensitivity | None = None

    def key_indices(self, block: Block) -> Array:
        """Return the index of each row's key among the history's `keys`, or −1 if it is not there."""
        if not self.keys.size:
            return np.full(block.n_rows, -1)
        codes = np.asarray(block.columns[self.shock.key_column])
        indices = np.minimum(np.searchsorted(self.keys, codes), self.keys.size - 1)
        return np.where(self.keys[indices] == codes, indices, -1)

    def match_rows(self, block: Block) -> KeyMatch:
        """Return the block's rows whose keys have a history, with the index of each one's key."""
        indices = self.key_indices(block)
        rows = np.flatnonzero(indices >= 0)
        return KeyMatch(rows, indices[rows])

    def factors_of(self, key_indices: Array) -> FactorsOfRows:
        """Return the distribution of the factor on rows whose keys have these indices, which are −1 for a new key."""
        keys, unit_of_row = np.unique(key_indices, return_inverse=True)
        parts = [factor_prior()] if keys[0] < 0 else []
        if self.posterior is not None and keys[-1] >= 0:
            parts.append(self.posterior.take(keys[keys >= 0]))
        return FactorsOfRows(FactorPosterior.concatenate(parts), unit_of_row, keys)

    @cached_property
    def _moment_gradients(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The gradients of the mean, and of the log standard deviation, of each key's normal score."""
        assert self.posterior is not None and self.sensitivity is not None
        of_mean = self.sensitivity.gradient_of_mean(self.posterior, self.posterior.nodes.scores)
        of_log_sd = self.sensitivity.gradient_of_mean(self.posterior, standardised_scores(self.posterior) ** 2 / 2)
        return of_mean, of_log_sd

    def moment_changes(self, change: Array) -> tuple[Array, Array]:
        """Return what a `change` in the parameters adds to each key's mean score, and then the ratio of its SDs."""
        of_mean, of_log_sd = self._moment_gradients
        return of_mean @ change, np.exp(of_log_sd @ change)
