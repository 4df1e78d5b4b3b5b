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
from mglm.numerics import Array

# The name under which a subclass keeps its parent's methods.
PARENTS_METHODS = "_parents_methods"
# The key under which a copula caches the result of the comparison. With its spaces, it is no plugin's attribute.
_AGREES_WITH_PARENT = "agrees with its parent"
# Where a subclass is compared with its parent: in the middle, and towards the corners.
_TRIAL_LEVELS = np.array([0.02, 0.97, 0.4, 0.1, 0.85, 0.6, 0.25])
# They need agree only to this, since beyond two dimensions a cdf may come from quasi-random points.
_TOLERANCE = 1e-3


class IncompleteSubclass(MglmError):
    """The error that a subclass inherits a method which describes another copula than the one that it defines."""


def is_redefined(copula: Any) -> bool:
    """Return whether a copula's class has replaced the density, cdf or likelihood of a parent that works on boxes."""
    return getattr(type(copula), PARENTS_METHODS, None) is not None


def as_parent(copula: Any) -> Any:
    """Return a view of a copula that has its parameters, but the methods of its parent class.

    That is the copula itself, unless its class has replaced the parent's density, cdf or likelihood.
    """
    if not is_redefined(copula):
        return copula
    cls: type = type(copula)
    view = copy(copula)
    view.__class__ = _class_with_parents_methods(cls)
    return view


@cache
def _class_with_parents_methods(cls: type) -> type:
    """Return a subclass of a redefined copula's class, in which the methods of the original parent are put back."""
    methods: Mapping[str, Any] = getattr(cls, PARENTS_METHODS)
    return type(cls.__name__, (cls,), {**methods, PARENTS_METHODS: None})


def only_if_same_copula(name: str, inherited: Callable[..., Any], new_definitions: list[str]) -> Callable[..., Any]:
    """Return a subclass's inherited method, wrapped so that it refuses if the subclass is not its parent's copula.

    A subclass may rewrite its parent's density just to make it quicker, and the parent's sampler is then still right.

    Args:
        name: "logpdf", "cdf" or "sample".
        inherited: The parent's method of that name.
        new_definitions: The methods that the subclass has replaced, which are compared with the parent's.
    """

    def check(copula: Any, dim: int) -> None:
        """Refuse the copula if it differs from its parent for `dim` responses."""
        if not _agrees_with_parent(copula, new_definitions, dim):
            raise IncompleteSubclass(
                f"The subclass {type(copula).__name__} has its own {listing(new_definitions)}, and is a different "
                f"copula from its parent. So the {name} that it inherits would be wrong. Give the subclass all of "
                "logpdf, cdf and sample."
            )

    # The inherited method runs first, since it checks the arguments.
    def sample(self: Any, n: int, dim: int, seed: Any = None) -> Any:
        draws = inherited(self, n, dim, seed)
        check(self, dim)
        return draws

    def logpdf_or_cdf(self: Any, u: Any) -> Any:
        values = inherited(self, u)
        check(self, np.shape(u)[-1])
        return values

    return sample if name == "sample" else logpdf_or_cdf


def trust_inherited_methods(copula: Any) -> None:
    """Let this one copula use the methods that it inherits, without a comparison with its parent."""
    vars(copula)[_AGREES_WITH_PARENT] = True


def _agrees_with_parent(copula: Any, new_definitions: list[str], dim: int) -> bool:
    """Return whether the methods that a copula's class has replaced give the same values as its parent's methods.

    They are compared once, at a few points of `dim` uniforms, and the answer is cached on the copula.
    """
    if _AGREES_WITH_PARENT in vars(copula):
        return vars(copula)[_AGREES_WITH_PARENT]

    # A parameter that differs by row takes the first row's value at every point.
    subclass = copy(copula.on_rows(np.zeros(_TRIAL_LEVELS.size, np.intp)))
    # The new definitions may call the very method that is being checked.
    trust_inherited_methods(subclass)
    parent = as_parent(subclass)

    u = _trial_points(dim)
    agrees = True
    for name in new_definitions:
        argument = [Bounds(np.log(column)) for column in u.T] if name == "box_log_likelihood" else u
        subclass_values = getattr(subclass, name)(argument)
        parent_values = getattr(parent, name)(argument)
        if not np.allclose(subclass_values, parent_values, rtol=0, atol=_TOLERANCE, equal_nan=True):
            agrees = False
    vars(copula)[_AGREES_WITH_PARENT] = agrees
    return agrees


def _trial_points(dim: int) -> Array:
    """Return a few (points, dim) uniforms at which to compare two copulas.

    The first two uniforms are close to each other at half the points, and opposite at the rest. So the points show
    both positive and negative dependence.
    """
    columns = [np.roll(_TRIAL_LEVELS, -(j // 2)) if j % 2 else _TRIAL_LEVELS**1.2 for j in range(dim)]
    u = np.array(columns).T
    u[::2, 1] = 1 - u[::2, 1]
    return u
