"""To and from pyvinecopulib, whose families, parameters and rotations are those of the built-in pairs.

Its R-vine matrix M numbers responses from 1. In column e, tree t joins M[d − 1 − e, e] and M[t, e] given M[:t, e].
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.base.overrides import behaves_as
from mglm.base.plugin import literal
from mglm.errors import MglmError

# Their densities are the same after a half turn, so pyvinecopulib does not rotate them.
_SYMMETRIC = ("indep", "gaussian", "student", "frank")


class InVinecopulib(Copula):
    """A family that pyvinecopulib has under the same name."""

    def to_pyvinecopulib(self) -> Any:
        import pyvinecopulib as pv

        family = getattr(pv.BicopFamily, "indep" if self.name == "independence" else self.name, None)
        built_in = next(cls for cls in type(self).__mro__ if cls.__module__.startswith(f"{__package__}."))
        if family is None or self.name != getattr(built_in, "name", None) or not behaves_as(self, built_in):
            return super().to_pyvinecopulib()
        values = [getattr(self, name) for name in self.parameters]
        if values and np.shape(values[0]) == (2, 2):
            values[0] = values[0][0, 1]
        if any(np.ndim(value) for value in values):
            raise MglmError(
                f"A Bicop has one number for each parameter, and this {self.name} copula has many. Convert a copula "
                f"of two responses, or fit \"vine(families=['{self.name}'])\"."
            )
        # Its Frank density is 0/0 at independence.
        if not values or (self.name == "frank" and not values[0]):
            return pv.Bicop()
        plain = pv.Bicop(family=family)
        limits = plain.parameters_lower_bounds.ravel(), plain.parameters_upper_bounds.ravel()
        for name, value, low, high in zip(self.parameters, values, *limits, strict=True):
            if not low <= value <= high:
                nearest = f"{self.name}({name}={np.clip(value, low, high):g})"
                raise MglmError(
                    f"pyvinecopulib takes the {name} of {self.name} only from {low:g} to {high:g}, not {value:.4g}. "
                    f"Fit {nearest!r} instead, or name that among a vine's families."
                )
        return pv.Bicop(family=family, parameters=np.array(values)[:, None])


def rotated(model: Any, rotation: int) -> Any:
    if is_foreign(model, "Bicop"):
        return _turned(model, rotation)
    if rotation != 180:
        raise MglmError("A Vinecop has no quarter turns. Convert a vine without a rotation, or with rotation=180.")
    pairs = [[_turned(bicop, 180) for bicop in tree] for tree in model.pair_copulas]
    return type(model).from_structure(structure=model.structure, pair_copulas=pairs)


def _turned(bicop: Any, rotation: int) -> Any:
    parameters = bicop.parameters.copy()
    if bicop.family.name not in _SYMMETRIC:
        return type(bicop)(family=bicop.family, rotation=(bicop.rotation + rotation) % 360, parameters=parameters)
    parameters[:1] *= -1 if rotation % 180 else 1
    return type(bicop)(family=bicop.family, parameters=parameters)


def _transposed(bicop: Any) -> Any:
    """With its two arguments swapped. `Bicop.flip` leaves the ψ of a Tawn copula in place after a quarter turn."""
    parameters = bicop.parameters[[1, 0, 2]] if bicop.family.name == "tawn" else bicop.parameters
    return type(bicop)(family=bicop.family, rotation=-bicop.rotation % 360, parameters=parameters)


def to_vinecop(edges: Sequence[Any]) -> Any:
    """Truncated after the last tree that has any dependence."""
    import pyvinecopulib as pv

    dim, left = len(edges[-1].members), list(edges)
    matrix = np.zeros((dim, dim), np.uint64, order="F")
    pairs: list[list[Any]] = [[] for _ in range(dim - 1)]
    for column in range(dim - 1):
        # A response of the last tree's edge is in one edge of each tree, and is given in none.
        leaf = left[-1].first
        matrix[dim - 1 - column, column] = leaf + 1
        for tree, edge in enumerate(edge for edge in left if leaf in edge.members):
            bicop = edge.copula.to_pyvinecopulib()
            matrix[tree, column] = edge.first + edge.second - leaf + 1
            pairs[tree].append(bicop if edge.first == leaf else _transposed(bicop))
        left = [edge for edge in left if leaf not in edge.members]
    matrix[0, dim - 1] = matrix[0, dim - 2]
    last = max((len(edge.given) for edge in edges if not edge.is_independent), default=0)
    return pv.Vinecop.from_structure(matrix=matrix, pair_copulas=pairs[: last + 1])


def edges_of_matrix(matrix: Any) -> list[list[Any]]:
    """[first, second, given] for each edge, tree by tree. A truncated matrix has zeros in place of its last trees."""
    m, dim = np.asarray(matrix).astype(int) - 1, len(matrix)
    cells = [(t, e) for t in range(dim - 1) for e in range(dim - 1 - t) if m[t, e] >= 0]
    return [[int(m[dim - 1 - e, e]), int(m[t, e]), m[:t, e].tolist()] for t, e in cells]


def is_foreign(thing: Any, *kinds: str) -> bool:
    """Whether it is of one of these classes of pyvinecopulib, which takes too long to import just for that."""
    return any(cls.__module__.startswith("pyvinecopulib") and cls.__name__ in kinds for cls in type(thing).__mro__)


def spelling(model: Any) -> str:
    """The name of the same copula as a `Bicop` or a `Vinecop`."""
    if is_foreign(model, "Bicop"):
        name, rotation, values = _described(model)
        return f"{name}({', '.join([*map(literal, values), f'rotation={rotation}'])})"
    bicops = [bicop for tree in model.pair_copulas for bicop in tree]
    # Where it holds no pair copulas, any trees will do.
    edges = edges_of_matrix(model.matrix) if bicops else [[i, i + 1, []] for i in range(model.dim - 1)]
    described = [_described(bicop) for bicop in bicops] or [["independence", 0, []]] * len(edges)
    pairs = [[*edge, *pair] for edge, pair in zip(edges, described, strict=False)]
    return f"vine(pairs={literal(pairs)}, truncate={max(len(model.pair_copulas), 1)})"


def _described(bicop: Any) -> list[Any]:
    name = bicop.family.name
    if name == "tll":
        raise MglmError(
            "A nonparametric pair copula (tll) has no counterpart in mglm. Fit it with "
            "family_set=pyvinecopulib.families.parametric among its controls."
        )
    return ["independence" if name == "indep" else name, int(bicop.rotation), bicop.parameters.ravel().tolist()]
