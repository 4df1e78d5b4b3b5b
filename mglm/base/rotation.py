"""Rotations of any copula, in the convention of vinecopulib."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import BoxCopula, Copula, Pair
from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.base.interval import Interval
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.special import log1mexp


def rotate(copula: Copula, rotation: Any) -> Copula:
    if isinstance(rotation, bool) or rotation not in (0, 90, 180, 270):
        raise MglmError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}.")
    return Rotated(copula, int(rotation)) if rotation else copula


class Rotated(BoxCopula):
    """180 turns every u into 1 − u. 90 has the density c(u₂, 1 − u₁), and 270 has c(1 − u₂, u₁)."""

    def __init__(self, inner: Copula, rotation: int) -> None:
        self.inner, self.rotation, self.name = inner, rotation, inner.name
        self._fixed = inner._fixed
        self._arguments = (inner._arguments[0], {**inner._arguments[1], "rotation": rotation})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner" or name not in self.inner.parameters:
            raise AttributeError(f"a rotated copula has no attribute {name!r}")
        return getattr(self.inner, name)

    def _turned(self, sides: Box) -> Box:
        if self.rotation == 180:
            return [side.flipped() for side in sides]
        return [sides[1], sides[0].flipped()] if self.rotation == 90 else [sides[1].flipped(), sides[0]]

    def kendall_tau(self) -> Any:
        return self.inner.kendall_tau() * (1 if self.rotation == 180 else -1)

    def tail_dependence(self) -> tuple[Any, Any]:
        lower, upper = self.inner.tail_dependence()
        return (upper, lower) if self.rotation == 180 else super().tail_dependence()

    def _check_dim(self, dim: int) -> None:
        if dim > 2 and self.rotation != 180:
            raise MglmError(f"rotation={self.rotation} is for two responses, not {dim}. Use rotation=180, or a 'vine'.")
        self.inner._check_dim(dim)

    def _ranges(self, dim: int) -> list[Interval]:
        return self.inner._ranges(dim)

    def _labels(self, names: Sequence[str]) -> list[str]:
        return self.inner._labels(names)

    def _values(self, dim: int) -> Array:
        return self.inner._values(dim)

    def _at(self, values: Array, dim: int) -> Copula:
        return Rotated(self.inner._at(values, dim), self.rotation)

    def _examples(self, dim: int) -> list[Copula]:
        return [Rotated(example, self.rotation) for example in self.inner._examples(dim)]

    def _pairs(self, names: Sequence[str]) -> list[Pair]:
        pairs = [pair._replace(copula=f"{pair.copula} {self.rotation}°") for pair in self.inner._pairs(names)]
        if self.rotation == 180:
            return [pair._replace(lower_tail=pair.upper_tail, upper_tail=pair.lower_tail) for pair in pairs]
        lower, upper = self.tail_dependence()
        return [pairs[0]._replace(tau=-pairs[0].tau, lower_tail=lower, upper_tail=upper)]

    def log_likelihood(self, sides: Box) -> Array:
        return self.inner.log_likelihood(self._turned(sides))

    def _scores(self, sides: Box, free: Sequence[int]) -> Array:
        return self.inner._scores(self._turned(sides), free)

    def _derivatives(self, sides: Box, free: Sequence[int], count: Array | None) -> tuple[Array, Array]:
        return self.inner._derivatives(self._turned(sides), free, count)

    def _quantile_given_point(self, log_p: Array, log_point: Array, which: int) -> Array:
        flipped = (self.rotation != 270, self.rotation != 90)
        point = log1mexp(log_point) if flipped[1 - which] else log_point
        place = which if self.rotation == 180 else 1 - which
        if not flipped[which]:
            return self.inner._quantile_given_point(log_p, point, place)
        return log1mexp(self.inner._quantile_given_point(log1mexp(log_p), point, place))

    def _pair_masses(self, sides: Box, margins: Sequence[Atoms]) -> Array:
        return self.inner._pair_masses(self._turned(sides), [atoms.flipped() for atoms in margins])

    def _uniforms_for(self, rng: np.random.Generator, draws: int, size: int, margins: Sequence[Atoms]) -> Array:
        if len(margins) == 2:
            return super()._uniforms_for(rng, draws, size, margins)
        return 1 - self.inner._uniforms_for(rng, draws, size, [atoms.flipped() for atoms in margins])

    def _has_full_likelihood(self, evidence: Evidence) -> bool:
        return self.inner._has_full_likelihood(evidence)

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        u = self.inner._uniforms(rng, n, dim)
        if self.rotation == 180:
            return 1 - u
        return np.array([1 - u[1], u[0]] if self.rotation == 90 else [u[1], 1 - u[0]])

    def _estimate(self, evidence: Evidence) -> CopulaEstimate:
        estimate = self.inner._estimate(evidence.derive(self._turned, evidence.names))
        return replace(estimate, copula=Rotated(estimate.copula, self.rotation))
