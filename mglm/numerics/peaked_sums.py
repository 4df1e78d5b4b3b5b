"""Sums over k = 1, …, n of terms that have one peak, at a cost that hardly grows with n."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mglm.numerics import Array

# From the number of a sum and a value of k, for each term, to the log of that term.
LogTerms: TypeAlias = Callable[[Array, Array], Array]

# A sum is taken on at most about so many values of k. A normal peak then has two or more to a standard deviation.
_NODES = 48
# A term whose log is so far below the peak's is lost in rounding.
_NEGLIGIBLE = 36.0
# Doubling the stride may change a sum by this share. The error at the stride itself is then about its fourth power.
_ROUGH = 1e-4


@dataclass(frozen=True, eq=False)
class PeakedSums:
    """The terms that matter, in the order of their sums. One that stands for several has their number as a factor."""

    lengths: Array
    k: Array
    log_terms: Array

    @classmethod
    def up_to(cls, last: Array, log_terms: LogTerms) -> "PeakedSums":
        """Return the sums from 1 to `last`, which is at least 1.

        A long sum is cut to the stretch around its peak. If the peak is wide and smooth, only every few terms are
        taken: the error of that trapezoid rule falls exponentially with the width (Trefethen and Weideman, 2014).
        """
        first, end = _around_peaks(last, log_terms)
        strides = np.ceil((end - first + 1) / _NODES)
        # The rule holds only if the terms die away on both sides.
        strides[(first == 1) | (end == last)] = 1.0
        sums = cls._on_grids(first, end, strides, log_terms)
        if (strides == 1).all():
            return sums
        is_even = (sums.k - first[sums.owners]) / strides[sums.owners] % 2 == 0
        is_rough = (strides > 1) & (np.abs(2 * sums.average(1.0 * is_even) - 1) > _ROUGH)
        if not is_rough.any():
            return sums
        return cls._on_grids(first, end, np.where(is_rough, 1.0, strides), log_terms)

    @classmethod
    def in_full(cls, last: Array, log_terms: LogTerms) -> "PeakedSums":
        """Return the same sums with every term that is not negligible."""
        return cls._on_grids(*_around_peaks(last, log_terms), np.ones(last.size), log_terms)

    @classmethod
    def _on_grids(cls, first: Array, end: Array, strides: Array, log_terms: LogTerms) -> "PeakedSums":
        lengths = ((end - first) // strides + 1).astype(np.intp)
        owners = np.repeat(np.arange(lengths.size), lengths)
        numbers = np.arange(owners.size) - (np.cumsum(lengths) - lengths)[owners]
        k = first[owners] + numbers * strides[owners]
        return cls(lengths, k, log_terms(owners, k) + np.log(strides)[owners])

    @cached_property
    def owners(self) -> Array:
        """The number of each term's sum."""
        return np.repeat(np.arange(self.lengths.size), self.lengths)

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def log_totals(self) -> Array:
        """The log of each sum."""
        peaks = np.maximum.reduceat(self.log_terms, self._starts)
        peaks = np.where(np.isfinite(peaks), peaks, 0.0)
        with np.errstate(divide="ignore"):
            return peaks + np.log(np.add.reduceat(np.exp(self.log_terms - peaks[self.owners]), self._starts))

    @cached_property
    def _shares(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.exp(self.log_terms - self.log_totals[self.owners])

    def average(self, values: Array) -> Array:
        """Return each sum's mean of a value of its terms, weighted by those terms."""
        return np.add.reduceat(self._shares * values, self._starts)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one k of each sum, with a chance in proportion to its term: the greatest after Gumbel noise."""
        noisy = self.log_terms + rng.gumbel(size=self.k.size)
        is_greatest = noisy == np.maximum.reduceat(noisy, self._starts)[self.owners]
        return np.maximum.reduceat(self.k * is_greatest, self._starts)


def _around_peaks(last: Array, log_terms: LogTerms) -> tuple[Array, Array]:
    """Return the ends of the stretch of each sum beyond which its terms are negligible, by ever finer grids."""
    first = np.ones(last.size)
    end = np.array(last, float)
    todo = np.flatnonzero(last > _NODES)
    while todo.size:
        widths = end[todo] - first[todo]
        grid = np.round(first[todo, None] + widths[:, None] * np.linspace(0, 1, _NODES // 2))
        logs = log_terms(np.repeat(todo, grid.shape[1]), grid.ravel()).reshape(grid.shape)
        matters = ~(logs < logs.max(axis=1, keepdims=True) - _NEGLIGIBLE)
        lines = np.arange(todo.size)
        first[todo] = grid[lines, np.maximum(matters.argmax(axis=1) - 1, 0)]
        end[todo] = grid[:, ::-1][lines, np.maximum(matters[:, ::-1].argmax(axis=1) - 1, 0)]
        new_widths = end[todo] - first[todo]
        todo = todo[(new_widths >= _NODES) & (new_widths < widths / 2)]
    return first, end
