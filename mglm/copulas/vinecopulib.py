"""To and from pyvinecopulib, whose families, parameters and rotations are those of the built-in pairs.

A `Bicop` is its pair copula, and a `Vinecop` is its vine. Its R-vine matrix M numbers responses from 1. In column e,
tree t joins M[d − 1 − e, e] and M[t, e] given M[:t, e].
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mglm.base.copula import Copula
from mglm.base.overrides import behaves_as
from mglm.base.plugin import literal
from mglm.errors import MglmError

# Their densities are the same after a half turn, so pyvinecopulib does not rotate them.
_RADIALLY_SYMMETRIC = ("indep", "gaussian", "student", "frank")


class _PairDescription(NamedTuple):
    """A pair copula in mglm's terms.

    Attributes:
        name: The name of its family.
        rotation: 0, 90, 180 or 270.
        values: The values of its parameters, in their order.
    """

    name: str
    rotation: int
    values: list[float]


class InVinecopulib(Copula):
    """A copula family that pyvinecopulib has under the same name."""

    def to_pyvinecopulib(self) -> Any:
        """Return this pair copula as a `pyvinecopulib.Bicop`.

        It refuses a subclass that is another copula than its built-in parent, parameters that are not single numbers,
        and values outside pyvinecopulib's limits.
        """
        import pyvinecopulib as pv

        family_name = "indep" if self.name == "independence" else self.name
        family = getattr(pv.BicopFamily, family_name, None)
        built_in = next(cls for cls in type(self).__mro__ if cls.__module__.startswith(f"{__package__}."))
        if family is None or self.name != getattr(built_in, "name", None) or not behaves_as(self, built_in):
            return super().to_pyvinecopulib()

        values = _pair_parameter_values(self)
        # pyvinecopulib's Frank density is 0/0 at independence.
        if not values or (self.name == "frank" and values[0] == 0):
            return pv.Bicop()

        _check_within_limits(self, values, pv.Bicop(family=family))
        return pv.Bicop(family=family, parameters=np.array(values)[:, None])


def _pair_parameter_values(copula: Copula) -> list[Any]:
    """Return one number for each parameter of a pair copula. A 2 × 2 matrix gives its correlation; more is refused."""
    values = [getattr(copula, name) for name in copula.parameters]
    if values and np.shape(values[0]) == (2, 2):
        values[0] = values[0][0, 1]
    if any(np.ndim(value) for value in values):
        raise MglmError(
            f"A Bicop has one number for each parameter, and this {copula.name} copula has many. Convert a copula "
            f"of two responses, or fit \"vine(families=['{copula.name}'])\"."
        )
    return values


def _check_within_limits(copula: Copula, values: list[Any], bicop: Any) -> None:
    """Refuse a copula's parameter `values` if they are outside the limits of pyvinecopulib's `bicop` of that family."""
    lower_limits = bicop.parameters_lower_bounds.ravel()
    upper_limits = bicop.parameters_upper_bounds.ravel()
    for name, value, low, high in zip(copula.parameters, values, lower_limits, upper_limits, strict=True):
        if not low <= value <= high:
            nearest = f"{copula.name}({name}={np.clip(value, low, high):g})"
            raise MglmError(
                f"pyvinecopulib takes the {name} of {copula.name} only from {low:g} to {high:g}, not {value:.4g}. "
                f"Fit {nearest!r} instead, or name that among a vine's families."
            )


def rotate_model(model: Any, rotation: int) -> Any:
    """Return pyvinecopulib's `Bicop` or `Vinecop`, rotated. A vine takes only a half turn, which turns every pair."""
    if is_from_pyvinecopulib(model, "Bicop"):
        return _rotate_bicop(model, rotation)
    if rotation != 180:
        raise MglmError("A Vinecop has no quarter turns. Convert a vine without a rotation, or with rotation=180.")
    pair_copulas = [[_rotate_bicop(bicop, 180) for bicop in tree] for tree in model.pair_copulas]
    return type(model).from_structure(structure=model.structure, pair_copulas=pair_copulas)


def _rotate_bicop(bicop: Any, rotation: int) -> Any:
    """Return a `Bicop` rotated by a further 90, 180 or 270 degrees.

    pyvinecopulib does not rotate a radially symmetric family. A half turn leaves such a copula as it is, and a quarter
    turn changes the sign of its first parameter.
    """
    parameters = bicop.parameters.copy()
    if bicop.family.name not in _RADIALLY_SYMMETRIC:
        return type(bicop)(family=bicop.family, rotation=(bicop.rotation + rotation) % 360, parameters=parameters)
    if rotation in (90, 270):
        # A slice also serves independence, which has no parameter.
        parameters[:1] *= -1
    return type(bicop)(family=bicop.family, parameters=parameters)


def _swap_arguments(bicop: Any) -> Any:
    """Return the `Bicop` of the same pair in the other order: 90 and 270 change places, and so do Tawn's ψ₁ and ψ₂.

    `Bicop.flip` is not used, since it leaves the ψ of a Tawn copula in place after a quarter turn.
    """
    parameters = bicop.parameters[[1, 0, 2]] if bicop.family.name == "tawn" else bicop.parameters
    return type(bicop)(family=bicop.family, rotation=-bicop.rotation % 360, parameters=parameters)


def to_vinecop(edges: Sequence[Any]) -> Any:
    """Return a vine's edges, listed tree by tree, as a `pyvinecopulib.Vinecop`.

    Each column of the R-vine matrix takes one response, the *leaf*, with its edge in each tree, and those edges are
    then removed. The result is truncated after the last tree that has any dependence.
    """
    import pyvinecopulib as pv

    dim = len(edges[-1].members)
    # The matrix numbers responses from 1.
    matrix = np.zeros((dim, dim), np.uint64, order="F")
    bicops_by_tree: list[list[Any]] = [[] for _ in range(dim - 1)]

    remaining = list(edges)
    for column in range(dim - 1):
        # A response of the last tree's edge is in one edge of each tree, and is given in none.
        leaf = remaining[-1].first
        matrix[dim - 1 - column, column] = leaf + 1

        edges_of_leaf = [edge for edge in remaining if leaf in edge.members]
        for tree, edge in enumerate(edges_of_leaf):
            bicop = edge.copula.to_pyvinecopulib()
            if edge.first == leaf:
                matrix[tree, column] = edge.second + 1
                bicops_by_tree[tree].append(bicop)
            else:
                matrix[tree, column] = edge.first + 1
                bicops_by_tree[tree].append(_swap_arguments(bicop))
        remaining = [edge for edge in remaining if leaf not in edge.members]

    # The last column has only the one response that is left.
    matrix[0, dim - 1] = matrix[0, dim - 2]
    last_dependent_tree = max((len(edge.given) for edge in edges if not edge.is_independent), default=0)
    return pv.Vinecop.from_structure(matrix=matrix, pair_copulas=bicops_by_tree[: last_dependent_tree + 1])


def edges_of_matrix(matrix: Any) -> list[list[Any]]:
    """Return [first, second, given] for each edge of pyvinecopulib's R-vine matrix M, tree by tree.

    In column e, tree t joins M[dim − 1 − e, e] and M[t, e] given M[:t, e]. M numbers the responses from 1, and the
    result numbers them from 0. A truncated matrix has zeros in place of its last trees, which are left out.
    """
    responses = np.asarray(matrix).astype(int) - 1
    dim = len(matrix)
    edges = []
    for tree in range(dim - 1):
        for column in range(dim - 1 - tree):
            second = int(responses[tree, column])
            if second >= 0:
                first = int(responses[dim - 1 - column, column])
                edges.append([first, second, responses[:tree, column].tolist()])
    return edges


def is_from_pyvinecopulib(value: Any, *class_names: str) -> bool:
    """Return whether a value is of one of these classes of pyvinecopulib, which is too slow to import just for that."""
    return any(
        cls.__module__.startswith("pyvinecopulib") and cls.__name__ in class_names for cls in type(value).__mro__
    )


def spelling(model: Any) -> str:
    """Return the string from which mglm builds the same copula as pyvinecopulib's `Bicop` or `Vinecop`."""
    if is_from_pyvinecopulib(model, "Bicop"):
        pair = _describe_bicop(model)
        arguments = [*map(literal, pair.values), f"rotation={pair.rotation}"]
        return f"{pair.name}({', '.join(arguments)})"

    bicops = [bicop for tree in model.pair_copulas for bicop in tree]
    if bicops:
        edges = edges_of_matrix(model.matrix)
        descriptions = [_describe_bicop(bicop) for bicop in bicops]
    else:
        # A vine without pair copulas is independence, for which any first tree will do.
        edges = [[i, i + 1, []] for i in range(model.dim - 1)]
        descriptions = [_PairDescription("independence", rotation=0, values=[])] * len(edges)

    pairs = [[*edge, *description] for edge, description in zip(edges, descriptions, strict=False)]
    n_trees = max(len(model.pair_copulas), 1)
    return f"vine(pairs={literal(pairs)}, truncate={n_trees})"


def _describe_bicop(bicop: Any) -> _PairDescription:
    """Return the family, rotation and parameters of a `Bicop` in mglm's terms. A nonparametric one is refused."""
    name = bicop.family.name
    if name == "tll":
        raise MglmError(
            "A nonparametric pair copula (tll) has no counterpart in mglm. Fit it with "
            "family_set=pyvinecopulib.families.parametric among its controls."
        )
    if name == "indep":
        name = "independence"
    return _PairDescription(name, int(bicop.rotation), bicop.parameters.ravel().tolist())
