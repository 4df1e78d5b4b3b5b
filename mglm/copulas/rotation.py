"""Rotations of any copula, in the convention of vinecopulib."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.conditioning import conditional_cdf, conditional_quantile
from mglm.base.copula import Copula, check_dim, sample_uniforms, sampler
from mglm.base.interval import Interval
from mglm.base.parameters import labels_of
from mglm.base.plugin import ConstructorArguments
from mglm.base.structures import Composite
from mglm.copulas.vinecopulib import rotate_model
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.special import log1mexp


def rotate(copula: Copula, rotation: Any) -> Copula:
    """Return a copula rotated by 0, 90, 180 or 270 degrees. Any other value is refused."""
    if isinstance(rotation, bool) or rotation not in (0, 90, 180, 270):
        raise MglmError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}.")
    if rotation == 0:
        return copula
    return Rotated(copula, int(rotation))


def unrotated(copula: Copula) -> Copula:
    """Return the inner copula of a rotation, or the copula itself if it is not rotated."""
    return copula.parts[0] if isinstance(copula, Rotated) else copula


def name_with_rotation(copula: Copula) -> str:
    """Return a copula's family as a user would ask for it, such as "gumbel(rotation=180)"."""
    if isinstance(copula, Rotated):
        return f"{copula.name}(rotation={copula.rotation})"
    return copula.name


class Rotated(Composite):
    """A rotation of an *inner* copula with the density c. It has the inner copula's name and parameters.

    A half turn, 180, makes every u into 1 − u, which swaps the tails. A quarter turn makes a pair's dependence
    negative: 90 has the density c(u₂, 1 − u₁), and 270 has c(1 − u₂, u₁).
    """

    def __init__(self, inner: Copula, rotation: int) -> None:
        """Wrap the `inner` copula in a rotation of 90, 180 or 270 degrees."""
        self.parts = (inner,)
        self.rotation = rotation
        self.name = inner.name
        self._fixed = inner._fixed
        self.parameters = inner.parameters  # type: ignore[misc]
        self.max_dim = inner.max_dim if rotation == 180 else 2

        positional, keywords = inner._arguments
        self._arguments = ConstructorArguments(positional, {**keywords, "rotation": rotation})

    def __getattr__(self, name: str) -> Any:
        """Return the inner copula's public data, such as `theta`. Its methods know nothing of the rotation."""
        if name.startswith("_") or name == "parts" or callable(getattr(self.parts[0], name)):
            raise AttributeError(f"a rotated copula has no attribute {name!r}")
        return getattr(self.parts[0], name)

    def with_parts(self, parts: Sequence[Copula]) -> Copula:
        """Return the same rotation of another copula, which is the only item of `parts`."""
        return Rotated(parts[0], self.rotation)

    def labels(self, names: Sequence[str]) -> list[str]:
        """Return what tables call the inner copula's parameters, for responses with these names."""
        return labels_of(unrotated(self), names)

    @property
    def flips(self) -> tuple[bool, bool]:
        """Return whether the rotation makes a pair's first uniform u into 1 − u, and the same for its second."""
        return self.rotation != 270, self.rotation != 90

    def inner_box(self, sides: Box) -> Box:
        """Return the box on which the inner copula has the likelihood that the rotated copula has on `sides`."""
        if self.rotation == 180:
            return [side.flipped() for side in sides]
        if self.rotation == 90:
            return [sides[1], sides[0].flipped()]
        return [sides[1].flipped(), sides[0]]

    def kendall_tau(self) -> Any:
        """Return Kendall's τ, which is the inner copula's. A quarter turn changes its sign."""
        sign = 1 if self.rotation == 180 else -1
        return unrotated(self).kendall_tau() * sign

    def tail_dependence(self) -> tuple[Any, Any]:
        """Return the lower and upper tail dependence. A half turn swaps the inner copula's two coefficients.

        A quarter turn brings the other two corners into the tails, so the coefficients are found numerically.
        """
        lower, upper = unrotated(self).tail_dependence()
        if self.rotation == 180:
            return upper, lower
        return super().tail_dependence()

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Return the inner copula's parameter ranges, after checking that it can join `dim` responses."""
        check_dim(unrotated(self), dim)
        return unrotated(self).parameter_ranges(dim)

    def start_from_tau(self, tau: float) -> Mapping[str, float]:
        """Return the inner copula's start for this Kendall's τ, whose sign a quarter turn changes."""
        return unrotated(self).start_from_tau(tau if self.rotation == 180 else -tau)

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return each row's log-likelihood, which is the inner copula's on the rotated box."""
        return unrotated(self).box_log_likelihood(self.inner_box(sides))

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        """Return log P(U ≤ u | the other uniform equals `given`), where U is the pair's argument `which`, 0 or 1."""
        return self._conditional_from_inner(conditional_cdf, log_u, log_given, which)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return log u with P(U ≤ u | the other uniform equals `given`) = p, where U is the pair's argument `which`."""
        return self._conditional_from_inner(conditional_quantile, log_p, log_given, which)

    def _conditional_from_inner(
        self, function: Callable[..., Array], log_x: Array, log_given: Array, which: int
    ) -> Array:
        """Return a rotated pair's conditional cdf or quantile, as a log, from the same function of its inner copula.

        If the rotation flips the uncertain argument, a cdf or quantile function G becomes 1 − G(1 − x).

        Args:
            function: `conditional_cdf` or `conditional_quantile`.
            log_x: The log of the uniform for a cdf, or of the probability for a quantile.
            log_given: The log of the other uniform, which is known.
            which: The position of the uncertain argument in the rotated pair, 0 or 1.
        """
        inner = unrotated(self)
        other = Bounds(log1mexp(log_given) if self.flips[1 - which] else log_given)
        # A quarter turn swaps the two arguments.
        inner_which = which if self.rotation == 180 else 1 - which

        if self.flips[which]:
            return log1mexp(function(inner, log1mexp(log_x), other, inner_which))
        return function(inner, log_x, other, inner_which)

    def to_pyvinecopulib(self) -> Any:
        """Return the inner copula as pyvinecopulib's object, with this rotation."""
        return rotate_model(unrotated(self).to_pyvinecopulib(), self.rotation)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws, which are the inner copula's draws, rotated."""
        u = sample_uniforms(unrotated(self), rng, n, dim)
        if self.rotation == 180:
            return 1 - u
        if self.rotation == 90:
            return np.array([1 - u[1], u[0]])
        return np.array([u[1], 1 - u[0]])
