"""A subclass that gives its own density, cdf or likelihood to a copula that is defined by its likelihood on boxes.

The parent's density, cdf and sampler all rest on its other methods. So they run on a view of the subclass that has
the parent's methods, and `super().logpdf(u)` is the parent's density whatever the subclass has replaced.
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cache
from typing import Any

import numpy as np

from mglm.base.bounds import Bounds
from mglm.errors import MglmError, listing

# The name under which a subclass keeps its parent's methods.
PARENTS_METHODS = "_parents_methods"
_AGREES = "agrees with its parent"
# Where a subclass is compared with its parent: in the middle, and towards the corners.
_LEVELS = np.array([0.02, 0.97, 0.4, 0.1, 0.85, 0.6, 0.25])
# Beyond two dimensions a cdf may come from quasi-random points.
_TOLERANCE = 1e-3


class IncompleteSubclass(MglmError):
    """A method that a subclass inherits describes another copula than the one that the subclass defines."""


def is_redefined(copula: Any) -> bool:
    return getattr(type(copula), PARENTS_METHODS, None) is not None


def as_parent(copula: Any) -> Any:
    """Return the copula with the methods of its parent, which is itself unless it has replaced a definition."""
    if not is_redefined(copula):
        return copula
    cls: type = type(copula)
    view = copy(copula)
    view.__class__ = _with_parents_methods(cls)
    return view


@cache
def _with_parents_methods(cls: type) -> type:
    methods: Mapping[str, Any] = getattr(cls, PARENTS_METHODS)
    return type(cls.__name__, (cls,), {**methods, PARENTS_METHODS: None})


def only_if_same_copula(name: str, inherited: Callable[..., Any], replaced: list[str]) -> Callable[..., Any]:
    """Return the inherited method, made to refuse if the `replaced` definitions give another copula."""

    def check(copula: Any, dim: int) -> None:
        if not _agrees_with_parent(copula, replaced, dim):
            raise IncompleteSubclass(
                f"The subclass {type(copula).__name__} has its own {listing(replaced)}, and is a different copula "
                f"from its parent. So the {name} that it inherits would be wrong. Give the subclass all of logpdf, "
                "cdf and sample."
            )

    def sample(self: Any, n: int, dim: int, seed: Any = None) -> Any:
        draws = inherited(self, n, dim, seed)
        check(self, dim)
        return draws

    def of_uniforms(self: Any, u: Any) -> Any:
        values = inherited(self, u)
        check(self, np.shape(u)[-1])
        return values

    return sample if name == "sample" else of_uniforms


def trust(copula: Any) -> None:
    """Let this one copula use the methods that it inherits, without a comparison with its parent."""
    vars(copula)[_AGREES] = True


def _agrees_with_parent(copula: Any, replaced: list[str], dim: int) -> bool:
    if _AGREES in vars(copula):
        return vars(copula)[_AGREES]
    # The definitions may call the very method that is being checked.
    trusted = copy(copula.on_rows(np.zeros(_LEVELS.size, np.intp)))
    trust(trusted)
    parent = as_parent(trusted)
    u = np.array([np.roll(_LEVELS, -(j // 2)) if j % 2 else _LEVELS**1.2 for j in range(dim)]).T
    u[::2, 1] = 1 - u[::2, 1]
    agrees = True
    for name in replaced:
        argument = [Bounds(np.log(column)) for column in u.T] if name == "box_log_likelihood" else u
        of_subclass, of_parent = (getattr(each, name)(argument) for each in (trusted, parent))
        agrees &= bool(np.allclose(of_subclass, of_parent, rtol=0, atol=_TOLERANCE, equal_nan=True))
    vars(copula)[_AGREES] = agrees
    return agrees
