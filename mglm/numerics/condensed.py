"""Many positive numbers, condensed to a few that give the same sum of any smooth function.

A gamma's likelihood has the sum of G(w/φ) over the rows' weights w, for a function G that is slow to work out. With the
weights condensed, a search for φ needs no pass over the rows.
"""

from dataclasses import dataclass

import numpy as np

from mglm.numerics import Array
from mglm.numerics.lazy import has_lazy_columns, lazy, lazy_totals

# The relative error of the interpolation is about e to the minus this.
_LOG_ACCURACY = 30
# A sum of condensed numbers is condensed again once it has more nodes.
_MAX_NODES = 4096


@dataclass(frozen=True)
class CondensedNumbers:
    """A quadrature rule: Σ counts · f(nodes) is the sum of f over some positive numbers. Rules add up over blocks.

    The function f must be analytic in log x within a distance of π from the real line, as log Γ(x) is.

    Attributes:
        nodes: Some numbers within the range of the original ones.
        counts: How many of the original numbers each node stands for. They are not whole, and may be negative.
    """

    nodes: Array
    counts: Array

    @classmethod
    def of(cls, numbers: Array, repeats: Array | None = None) -> "CondensedNumbers":
        """Return the rule for these positive `numbers`, each of which counts as often as it `repeats`.

        Let t be log x, scaled to [−1, 1]. The function f is replaced by its Chebyshev interpolant in t, whose sum needs
        only the sums of the Chebyshev polynomials Tₖ(t). A cosine transform turns those into a count for each node.
        """
        if not numbers.size:
            return cls(np.zeros(0), np.zeros(0))
        low, high = np.log([numbers.min(), numbers.max()])
        centre = (low + high) / 2
        half_range = (high - low) / 2
        if half_range == 0:
            return cls(numbers[:1].copy(), np.array([numbers.size if repeats is None else repeats.sum()], float))
        # The interpolant's error falls by the factor exp(asinh(π / half_range)) with each node (Bernstein's ellipse).
        n_nodes = int(_LOG_ACCURACY / np.arcsinh(np.pi / half_range)) + 2
        if numbers.size <= n_nodes:
            return cls(numbers.copy(), np.ones(numbers.size) if repeats is None else repeats.copy())

        t = ((lazy(numbers).log() if has_lazy_columns() else np.log(numbers)) - centre) / half_range
        frequencies = 1.0 if repeats is None else repeats
        polynomials = [frequencies, t * frequencies]
        while len(polynomials) < n_nodes:
            polynomials.append(2 * t * polynomials[-1] - polynomials[-2])
        moments = lazy_totals(polynomials, numbers.size)

        angles = np.pi * (np.arange(n_nodes) + 0.5) / n_nodes
        counts = (2 * np.cos(np.outer(angles, np.arange(n_nodes))) @ moments - moments[0]) / n_nodes
        return cls(np.exp(centre + half_range * np.cos(angles)), counts)

    def __add__(self, other: "CondensedNumbers") -> "CondensedNumbers":
        """Return the rule for the numbers of both."""
        nodes = np.append(self.nodes, other.nodes)
        counts = np.append(self.counts, other.counts)
        return self.of(nodes, counts) if nodes.size > _MAX_NODES else CondensedNumbers(nodes, counts)
