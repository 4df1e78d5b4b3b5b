"""A likelihood less its penalty, within its limits. It acts on the sums of a pass, so passes do not change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from mglm.design.design import Design
from mglm.design.penalties import Limits, Ridge, limits_of, ridges
from mglm.engine.coasting import Slope
from mglm.engine.newton import Point, Solver
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information
from mglm.numerics.matrices import span


@dataclass(eq=False)
class Penalised(Point):
    """`plain` is the same point without the penalty. Under limits, the step is the one `within` them."""

    plain: Point = field(kw_only=True)
    within: Array | None = field(default=None, kw_only=True)

    @cached_property
    def step(self) -> Array:
        return super().step if self.within is None else self.within


def plain_of(point: Point) -> Point:
    return point.plain if isinstance(point, Penalised) else point


@dataclass(frozen=True, eq=False)
class Penalty:
    """Half of each ridge times its strength, in the units of a likelihood whose dispersion is `scale`.

    A strength is NaN until it has been tuned. `binding` are the limits that the estimate stands on.
    """

    ridges: tuple[Ridge, ...]
    strengths: Array
    limits: Limits | None = None
    scale: float = 1.0
    binding: Limits | None = None

    @classmethod
    def of(cls, design: Design) -> "Penalty":
        own = tuple(ridges(design))
        return cls(own, np.full(len(own), np.nan), Limits.joined(limits_of(design)))

    @classmethod
    def stacked(cls, parts: "Sequence[tuple[Penalty | None, int]]") -> "Penalty | None":
        """Over vectors of these sizes, end to end."""
        starts = np.cumsum([0, *(size for _, size in parts)]).tolist()
        if not (placed := [(own, at) for (own, _), at in zip(parts, starts, strict=False) if own is not None]):
            return None
        return cls(
            tuple(ridge._replace(columns=ridge.columns + at) for own, at in placed for ridge in own.ridges),
            np.concatenate([own.strengths for own, _ in placed]),
            Limits.joined([own.limits.shifted(at) for own, at in placed if own.limits is not None]),
            binding=Limits.joined([own.binding.shifted(at) for own, at in placed if own.binding is not None]),
        )

    @property
    def given(self) -> Array:
        """Which ridges have a spread that is not estimated."""
        return np.array([ridge.spread is not None for ridge in self.ridges], bool)

    @property
    def is_estimated_spread(self) -> Array:
        """Which ridges are those of a credibility term whose spread is estimated."""
        return np.array([ridge.root is None for ridge in self.ridges], bool) & ~self.given

    def holding(self, scale: float) -> "Penalty":
        """With the strengths that the given spreads mean at this dispersion."""
        spreads = np.array([ridge.spread or np.nan for ridge in self.ridges])
        return replace(self, strengths=np.where(self.given, scale / spreads**2, self.strengths))

    def among(self, ridges: Array) -> "Penalty":
        return replace(self, ridges=tuple(compress(self.ridges, ridges)), strengths=self.strengths[ridges])

    def times(self, factor: float) -> "Penalty":
        """For the same likelihood times this factor."""
        return replace(self, strengths=self.strengths * factor, scale=self.scale * factor)

    def pull(self, vector: Array) -> Array:
        """The penalty's gradient."""
        pull = np.zeros(vector.size)
        for ridge, strength in zip(self.ridges, self.strengths, strict=True):
            pull[ridge.columns] += strength * ridge.gradient(vector)
        return pull

    def value(self, vector: Array) -> float:
        return float(self.strengths @ [np.sum(ridge.of(vector) ** 2) for ridge in self.ridges]) / 2

    def added_to(self, information: Information) -> Information:
        return information.plus(map(Ridge.block, self.ridges, self.strengths))

    def curvature(self, information: Information) -> Information:
        """At the estimate."""
        total = self.added_to(information)
        return total if self.binding is None else _stiffened(total, self.binding).tied(self.binding.ties)

    def at(self, plain: Point, dispersion: float | None = None, total: Information | None = None) -> Penalised:
        """Its step is to the quadratic model's maximum within the limits. `total` is `added_to`, if that is known."""
        vector, total = plain.vector, total or self.added_to(plain.information)
        value, score = plain.value - self.value(vector), plain.score - self.pull(vector)
        point = Penalised(vector, value, score, total, dispersion or plain.dispersion, plain.steps, plain=plain)
        if self.limits is not None and point.is_finite:
            free = (total := _stiffened(total, self.limits.reached(vector))).solve(score)
            if not np.isfinite(free).all():
                return replace(point, value=np.nan)
            change, binding = _into(self.limits, vector + free, total.inverse())
            point.within = free + change
            point.information = total.tied(binding and binding.ties)
        return point

    def nearest(self, plain: Point) -> Array:
        """The vector within the limits that is fewest standard errors from this point."""
        assert self.limits is not None
        return plain.vector + _into(self.limits, plain.vector, self.added_to(plain.information).inverse())[0]

    def on_slope(self, slope: Slope, unit: float = 1.0) -> Slope:
        """Of that likelihood in this unit, less the penalty."""

        def penalised(vector: Array) -> tuple[float, Array]:
            value, score = slope(vector)
            return value / unit - self.value(vector), score / unit - self.pull(vector)

        return penalised

    def on(self, solver: Solver) -> Solver:
        """A solver of the plain likelihood, as one of the penalised. It must start within the limits."""

        def likelihood(vector: Array) -> Point | None:
            plain = solver.likelihood(vector)
            return plain and self.at(plain)

        value = solver.value
        return replace(
            solver, likelihood=likelihood, value=value and (lambda vector: value(vector) - self.value(vector))
        )


def _stiffened(total: Information, reached: Limits) -> Information:
    """A likelihood need be concave only along its ties. Curvature across them then changes no step that keeps them."""
    columns, rows = reached.ties
    if total.is_definite or not rows.size or np.isin(columns, total.inner).any():
        return total
    across = Ridge(columns, span(rows))
    trials = (total.plus([across.block(times * across.par(total.diagonal()))]) for times in (1, 1e2, 1e4))
    return next((trial for trial in trials if trial.is_definite), total)


def _into(limits: Limits, vector: Array, covariance: Covariance) -> tuple[Array, Limits | None]:
    """The shortest change, in standard errors, that meets the limits; and those that it ends on."""
    factor = covariance.in_factor(limits.ties.columns).factor
    rows, needed = limits.ties.rows @ factor[limits.ties.columns], -limits.slack(vector)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows, needed, binding = rows / lengths[:, None], needed / lengths, limits.exact.copy()

    def move() -> Array:
        return np.linalg.lstsq(rows[binding], needed[binding], rcond=1e-10)[0]

    if not binding.all():
        known, free = span(rows[binding]), ~limits.exact
        rest = rows[free] - (rows[free] @ known.T) @ known
        # A limit that the exact ones have settled is left with rounding alone.
        free[free] = open_ = np.linalg.norm(rest, axis=1) > 1e-7
        binding[free] = _pressing(rest[open_], needed[free] - rows[free] @ move())
    shift = move()
    missed = needed - rows @ shift
    if np.where(limits.exact, np.abs(missed), missed).max() > 1e-4 * (1 + np.abs(needed).max()):
        raise MglmError("The relativities in fixed are not in the order that monotone asks for. Change one of the two.")
    return factor @ shift, limits.take(binding) if binding.any() else None


def _pressing(rows: Array, needed: Array) -> Array:
    """Which of `rows · z ≥ needed` hold the shortest z, by Lawson and Hanson's (1974) least distance programming."""
    from scipy.optimize import nnls

    if needed.max(initial=0) <= 1e-10:
        return np.zeros(needed.size, bool)
    system = np.vstack([np.linalg.qr(rows.T, mode="r"), needed / needed.max()])
    return nnls(system, np.eye(len(system))[-1], maxiter=30 * needed.size)[0] > 0


def snapped(vector: Array, binding: Limits) -> Array:
    """With coefficients that are tied to one another, or to a value, exactly so rather than to rounding."""
    from scipy.sparse.csgraph import connected_components

    (columns, rows), vector = binding.ties, vector.copy()
    entries = np.count_nonzero(rows, axis=1)
    links = sparse.csr_array(np.abs(rows[(entries == 2) & (rows.sum(axis=1) == 0) & (binding.targets == 0)]))
    _, group = connected_components(links.T @ links)
    values = np.bincount(group, vector[columns]) / np.bincount(group)
    row, column = np.nonzero(rows * (entries == 1)[:, None])
    values[group[column]] = binding.targets[row] / rows[row, column] + 0.0
    vector[columns] = values[group]
    return vector
