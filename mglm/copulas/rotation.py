"""Rotations of any copula, in the convention of vinecopulib."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.conditioning import conditional_cdf, conditional_quantile
from mglm.base.copula import Copula, check_dim, sampler, uniforms
from mglm.base.interval import Interval
from mglm.base.parameters import labels_of
from mglm.base.structures import Composite
from mglm.copulas.vinecopulib import rotated
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.special import log1mexp


def rotate(copula: Copula, rotation: Any) -> Copula:
    if isinstance(rotation, bool) or rotation not in (0, 90, 180, 270):
        raise MglmError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}.")
    return Rotated(copula, int(rotation)) if rotation else copula


def unrotated(copula: Copula) -> Copula:
    return copula.parts[0] if isinstance(copula, Rotated) else copula


class Rotated(Composite):
    """180 turns every u into 1 − u. 90 has the density c(u₂, 1 − u₁), and 270 has c(1 − u₂, u₁)."""

    def __init__(self, inner: Copula, rotation: int) -> None:
        self.parts, self.rotation, self.name, self._fixed = (inner,), rotation, inner.name, inner._fixed
        self.parameters = inner.parameters  # type: ignore[misc]
        self.max_dim = inner.max_dim if rotation == 180 else 2
        self._arguments = (inner._arguments[0], {**inner._arguments[1], "rotation": rotation})

    def __getattr__(self, name: str) -> Any:
        # The inner copula's own methods know nothing of the rotation, so only its data pass.
        if name.startswith("_") or name == "parts" or callable(getattr(self.parts[0], name)):
            raise AttributeError(f"a rotated copula has no attribute {name!r}")
        return getattr(self.parts[0], name)

    def with_parts(self, parts: Sequence[Copula]) -> Copula:
        return Rotated(parts[0], self.rotation)

    def labels(self, names: Sequence[str]) -> list[str]:
        return labels_of(self.parts[0], names)

    @property
    def flips(self) -> tuple[bool, bool]:
        """Which of a pair's arguments become 1 − u."""
        return self.rotation != 270, self.rotation != 90

    def turned(self, sides: Box) -> Box:
        if self.rotation == 180:
            return [side.flipped() for side in sides]
        return [sides[1], sides[0].flipped()] if self.rotation == 90 else [sides[1].flipped(), sides[0]]

    def kendall_tau(self) -> Any:
        return self.parts[0].kendall_tau() * (1 if self.rotation == 180 else -1)

    def tail_dependence(self) -> tuple[Any, Any]:
        lower, upper = self.parts[0].tail_dependence()
        return (upper, lower) if self.rotation == 180 else super().tail_dependence()

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        check_dim(self.parts[0], dim)
        return self.parts[0].parameter_ranges(dim)

    def start_from_tau(self, tau: float) -> Mapping[str, float]:
        return self.parts[0].start_from_tau(tau if self.rotation == 180 else -tau)

    def box_log_likelihood(self, sides: Box) -> Array:
        return self.parts[0].box_log_likelihood(self.turned(sides))

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        return self._given(conditional_cdf, log_u, log_given, which)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        return self._given(conditional_quantile, log_p, log_given, which)

    def _given(self, function: Callable[..., Array], log_x: Array, log_given: Array, which: int) -> Array:
        flipped = self.flips
        other = Bounds(log1mexp(log_given) if flipped[1 - which] else log_given)
        place = which if self.rotation == 180 else 1 - which
        if not flipped[which]:
            return function(self.parts[0], log_x, other, place)
        return log1mexp(function(self.parts[0], log1mexp(log_x), other, place))

    def to_pyvinecopulib(self) -> Any:
        return rotated(self.parts[0].to_pyvinecopulib(), self.rotation)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        u = uniforms(self.parts[0], rng, n, dim)
        if self.rotation == 180:
            return 1 - u
        return np.array([1 - u[1], u[0]] if self.rotation == 90 else [u[1], 1 - u[0]])
