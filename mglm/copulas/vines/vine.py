"""Regular vines: a pair copula on every edge of a sequence of trees."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import Copula, checked_uniforms, sampler
from mglm.base.interval import Interval
from mglm.base.parameters import names_of
from mglm.base.plugin import ConstructorArguments
from mglm.base.structures import Composite
from mglm.copulas.vinecopulib import to_vinecop
from mglm.copulas.vines import trees
from mglm.copulas.vines.arguments import check_family, edges_of_pairs, edges_of_structure
from mglm.copulas.vines.draws import draw_from_vine, with_points_for_gaps
from mglm.copulas.vines.edges import ConditionalBounds, Edge
from mglm.copulas.vines.gaps import gap_logliks
from mglm.data.block import BLOCK_ROWS
from mglm.errors import MglmError, check_count
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol
from mglm.system.progress import progress_stage

# A vine's edges grow with the square of its responses. So many responses have 435 pair copulas to choose and fit.
MAX_VINE_RESPONSES = 30
# The quasi-random draws behind a probability, and behind Kendall's τ. Sobol' points are most even in powers of two.
_N_DRAWS_FOR_PROBABILITIES = 2**17
_N_DRAWS_FOR_TAU = 2**14


class Vine(Composite):
    """A regular vine. Its trees and pair copulas are chosen by likelihood, from `families` and independence.

    The usual families are Gaussian, Clayton, Gumbel, Frank and Joe with their rotations; and Student's, which is slow
    on counts, where every margin is continuous.

    `structure` fixes the first trees, or all of them, and trees after the first `truncate` are independent.

    A fitted vine is written with `pairs`: for each edge, [first, second, given, family, rotation, parameters], with
    responses numbered from 0. The registry turns those, and the names of families, into objects.

    Attributes:
        integrates_gaps: Whether a response that is not observed is integrated out, as a claim's size is. If not, it is
            the interval from 0 to 1, on which the vine conditions. The vine's place in a model decides this.
    """

    name = "vine"
    part_dim = 2
    integrates_gaps = False

    def __init__(
        self,
        families: Sequence[Copula] | None = None,
        pairs: Sequence[Edge] | None = None,
        *,
        structure: Any = None,
        truncate: int | None = None,
    ) -> None:
        """Check and keep either a fitted vine's edges, or the limits within which a fit chooses them.

        Args:
            families: The pair copulas to choose from, or None for the usual ones.
            pairs: The edges with their copulas, if they are already chosen.
            structure: The first trees without copulas, as a list of edges or as an R-vine matrix.
            truncate: The number of trees that may have dependence, or None for all.
        """
        if families is not None:
            for family in families:
                check_family(family)
        if truncate is not None:
            check_count("truncate", truncate, 0)
        if pairs is not None and structure is not None:
            raise MglmError("A vine's pairs already say what its structure is. Give pairs or structure, not both.")

        self._fixed = {}
        self.families = families
        self.structure: list[Edge] = []
        self.truncate = truncate
        if structure is not None:
            self.structure, self.truncate = edges_of_structure(structure, truncate)

        self._chosen_edges: list[Edge] | None = None
        self.parts = []
        if pairs is not None:
            self._chosen_edges = edges_of_pairs(list(pairs), truncate)
            self.parts = [edge.copula for edge in self._chosen_edges]
        self._arguments = ConstructorArguments((), self._written_arguments())

    def _written_arguments(self) -> dict[str, Any]:
        """Return the vine's arguments as plain lists and names, from which the registry builds the same vine."""
        arguments: dict[str, Any] = dict.fromkeys(["families", "pairs", "structure", "truncate"])
        if self.families is not None:
            arguments["families"] = [str(family) for family in self.families]
        if self.structure:
            arguments["structure"] = [edge.as_structure_item() for edge in self.structure]

        # Chosen edges are written out in full, even the independent ones, so they need no `truncate`.
        if self._chosen_edges is None:
            arguments["truncate"] = self.truncate
        else:
            arguments["pairs"] = [edge.as_pairs_item() for edge in self._chosen_edges]
        return arguments

    def __getstate__(self) -> dict[str, Any]:
        """Return what a copy or a pickle keeps, which is all but the large cache of draws."""
        return {name: value for name, value in self.__dict__.items() if name != "_quasi_random_draws"}

    @property
    def edges(self) -> list[Edge]:
        """Return all edges with their pair copulas, tree by tree. A vine that is not yet fitted refuses."""
        if self._chosen_edges is None:
            raise MglmError("This vine has no trees yet. Fit it, or use the copula of a fitted model.")
        return self._chosen_edges

    @property
    def _dim(self) -> int:
        """Return the number of responses. The single edge of the last tree involves them all."""
        return len(self.edges[-1].members)

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Check that the vine can join `dim` responses. Return no ranges: its pair copulas hold the parameters."""
        if not 2 <= dim <= MAX_VINE_RESPONSES:
            raise MglmError(
                f"A vine joins at least 2 and at most {MAX_VINE_RESPONSES} responses, not {dim}. Use 'gaussian'."
            )
        if self._chosen_edges is not None and dim != self._dim:
            raise MglmError(f"This vine joins {self._dim} responses, not {dim}. Fit a new one.")

        structure_dim = trees.dim_of(self.structure)
        if self.structure and dim != structure_dim:
            raise MglmError(
                f"The vine's structure joins {structure_dim} responses, but there are {dim}. Give a first tree of "
                f"{dim - 1} edges. A cost given its count is not among the responses."
            )
        return {}

    def labels(self, names: Sequence[str]) -> list[str]:
        """Return what tables call each parameter of each edge, as in "theta[a,c|b]", for responses with these names."""
        return [f"{parameter}[{edge.label(names)}]" for edge in self.edges for parameter in names_of(edge.copula, 2)]

    def with_parts(self, parts: Sequence[Copula]) -> Copula:
        """Return a vine with the same trees, and with these pair copulas in the order of its edges."""
        vine = Vine(pairs=[replace(edge, copula=part) for edge, part in zip(self.edges, parts, strict=True)])
        return vine.with_gap_rule(self.integrates_gaps)

    def with_gap_rule(self, integrates_gaps: bool) -> "Vine":
        """Return the same vine, which integrates out the responses that are not observed, or else does not."""
        vine = copy(self)
        vine.integrates_gaps = integrates_gaps
        if self._chosen_edges is not None:
            vine._chosen_edges = [replace(edge, integrates_gaps=integrates_gaps) for edge in self._chosen_edges]
        return vine

    def conditioning_atoms(self, margins: Sequence[Atoms]) -> Sequence[Atoms]:
        """Return the intervals on which the vine conditions, from those that each margin turns into one value."""
        if not self.integrates_gaps:
            return margins
        return [with_points_for_gaps(atoms) for atoms in margins]

    def to_pyvinecopulib(self) -> Any:
        """Return the same vine as a `pyvinecopulib.Vinecop`."""
        return to_vinecop(self.edges)

    @progress_stage("Working out a vine's tau")
    def kendall_tau(self) -> Array:
        """Return the matrix of Kendall's τ for all pairs of responses, estimated from 16,384 quasi-random draws."""
        from scipy.stats import kendalltau

        u = self._transform_independent(sobol(_N_DRAWS_FOR_TAU, self._dim))
        return np.array([[kendalltau(first, second).statistic for second in u] for first in u])

    def tail_dependence(self) -> tuple[Array, Array]:
        """Return the matrices of lower and upper tail dependence, with NaN for pairs that are not in the first tree."""
        coefficients = np.full((2, self._dim, self._dim), np.nan)
        for edge in trees.tree_of(self.edges, 0):
            lower_and_upper = edge.copula.tail_dependence()
            coefficients[:, edge.first, edge.second] = lower_and_upper
            coefficients[:, edge.second, edge.first] = lower_and_upper
        lower, upper = coefficients
        return lower, upper

    @progress_stage("Working out a vine's cdf")
    def cdf(self, u: Array) -> Array:
        """Return the distribution function at each row of u, (rows, dim).

        It is exact for two responses. Beyond two, it is the share of 131,072 quasi-random draws that lie below the row.
        """
        points = checked_uniforms(self, u)
        if len(points) == 2:
            return super().cdf(u)
        return np.array([(self._quasi_random_draws <= point[:, None]).all(axis=0).mean() for point in points.T])

    def pair_masses(self, sides: Box, margins: Sequence[Atoms]) -> Array:
        """Return the probability that both responses of a pair lie in their intervals, as (pairs, rows).

        The pairs are in the order (0, 1), (0, 2), …, and each is joined by exactly one edge. The probability is exact
        for a pair of the first tree. For any other pair it is a quasi-Monte Carlo estimate.

        Args:
            sides: The interval of each response on each row.
            margins: For each response, the intervals of uniforms that its margin turns into one value.
        """
        probabilities = {}
        for edge in trees.tree_of(self.edges, 0):
            probabilities[edge] = _box_probability(edge, [sides[edge.first], sides[edge.second]])

        conditional_edges = [edge for edge in self.edges if edge.given]
        if conditional_edges:
            probabilities |= self._probabilities_from_draws(conditional_edges, sides, margins)

        edges_by_pair = sorted(probabilities, key=lambda edge: sorted([edge.first, edge.second]))
        return np.array([probabilities[edge] for edge in edges_by_pair])

    def _probabilities_from_draws(self, edges: list[Edge], sides: Box, margins: Sequence[Atoms]) -> dict[Edge, Array]:
        """Return, for some edges beyond a vine's first tree, each row's probability that both responses lie in `sides`.

        Given the responses that an edge is conditioned on, that probability is exact. It is averaged over quasi-random
        draws of those responses. `margins` says which intervals of uniforms each response turns into one value.
        """
        n_rows = sides[0].size
        # A power of two for each row, so that its quasi-random points are spread evenly.
        n_draws_per_row = 2 ** max(int(np.log2(_N_DRAWS_FOR_PROBABILITIES / n_rows)), 0)
        n_draws = n_draws_per_row * n_rows
        n_sobol_points = max(_N_DRAWS_FOR_PROBABILITIES, 2 ** int(np.ceil(np.log2(n_rows))))
        independent = sobol(n_sobol_points, self._dim)[:, :n_draws]
        row_of_draw = np.arange(n_draws) // n_draws_per_row
        draws = draw_from_vine(self.edges, independent, row_of_draw, self.conditioning_atoms(margins))

        # A row's draws without any claim share a state, which is worked out once and weighted by their share.
        state_weights = np.bincount(draws.states) / n_draws_per_row
        sides_by_state = [side.take(draws.rows) for side in sides]

        probabilities = {}
        for edge in edges:
            box = [draws.sides[i] if i in edge.given else sides_by_state[i] for i in range(self._dim)]
            # Each edge gets new objects, so that what is cached on them is freed before the next edge.
            box = [side.take(slice(None)) for side in box]
            probability_by_state = _box_probability(edge, ConditionalBounds(self.edges, box).pair(edge))
            probabilities[edge] = np.bincount(draws.rows, state_weights * probability_by_state, n_rows)
        return probabilities

    @cached_property
    def _quasi_random_draws(self) -> Array:
        """Return the (dim, draws) uniforms from which the cdf is estimated. They are always the same."""
        return self._transform_independent(sobol(_N_DRAWS_FOR_PROBABILITIES, self._dim))

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return each row's log-likelihood: the sum over the edges of the pair copula's, on the conditional bounds.

        `sides` has each response's bounds, F(y−) and F(y). An edge takes those of its two responses, given the
        responses that it is conditioned on. If the vine integrates gaps, the edges that depend on one add an integral.
        """
        conditionals = ConditionalBounds(self.edges, sides)
        loglik = np.zeros(sides[0].size)
        for edge in self.edges:
            if not edge.is_independent:
                loglik = loglik + edge.copula.box_log_likelihood(conditionals.pair(edge))
        if self.integrates_gaps:
            loglik = loglik + gap_logliks(self.edges, sides)
        return loglik

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws of the vine, as for continuous margins."""
        return self._transform_independent(rng.random((dim, n)))

    def _transform_independent(self, independent: Array) -> Array:
        """Return the vine's uniforms from independent ones, (dim, draws), by the inverse Rosenblatt transform.

        All margins count as continuous. The draws are taken a block at a time, which limits the memory.
        """
        continuous_margins = [Atoms()] * len(independent)
        n_blocks = 1 + independent.shape[1] // BLOCK_ROWS
        blocks = []
        with np.errstate(all="ignore"):
            for block in np.array_split(independent, n_blocks, axis=1):
                blocks.append(draw_from_vine(self.edges, block, np.arange(block.shape[1]), continuous_margins).uniforms)
        return np.hstack(blocks)


def _box_probability(edge: Edge, pair: Box) -> Array:
    """Return each row's probability of a box of two intervals, under an edge's pair copula.

    It is the likelihood times the two widths. An interval that has shrunk to a point has no probability.
    """
    first, second = pair
    probability = np.exp(edge.copula.box_log_likelihood(pair) + first.log_width + second.log_width)
    return np.where(first.is_point | second.is_point, 0.0, probability)
