"""A vine's arguments as users write them, checked and made into edges."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import names_of, values_of
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import rotate
from mglm.copulas.vinecopulib import edges_of_matrix, is_foreign
from mglm.copulas.vines import trees
from mglm.copulas.vines.edges import Edge
from mglm.errors import MglmError

_PAIRS = (
    "pairs must list every edge of a regular vine as [first, second, given, family, rotation, parameters], "
    "as in [0, 2, [1], 'gumbel', 180, [1.5]]."
)


def with_copulas(arguments: Mapping[str, Any], build: Callable[[Any], Copula]) -> dict[str, Any]:
    """The same arguments with a copula for each family's name. Only the registry, which gives `build`, knows those."""
    found, families, pairs = dict(arguments), arguments.get("families"), arguments.get("pairs")
    if not isinstance(families, str | list | tuple | None):
        raise MglmError("families must be a list of names, as in vine(families=['gaussian', 'gumbel']).")
    if families is not None:
        found["families"] = [build(family) for family in ([families] if isinstance(families, str) else families)]
    if pairs is not None:
        if not isinstance(pairs, list) or not all(isinstance(pair, list) and len(pair) == 6 for pair in pairs):
            raise MglmError(_PAIRS)
        families = {name: build(name) for name in {pair[3] for pair in pairs if isinstance(pair[3], str)}}
        found["pairs"] = [_edge(families, *pair) for pair in pairs]
    return found


def check_family(family: Copula) -> None:
    if family.name == "vine":
        raise MglmError("A vine cannot be a pair copula of a vine. Name families such as 'gaussian' or 'gumbel'.")
    check_dim(family, 2)


def _edge(
    families: Mapping[str, Copula], first: Any, second: Any, given: Any, name: Any, rotation: Any, values: Any
) -> Edge:
    try:
        family, edge = families[name], trees.placed(first, second, given)
        check_family(family)
        copula = rotate(type(family)(**dict(zip(names_of(family, 2), values, strict=True))), rotation)
    except MglmError:
        raise
    except (TypeError, ValueError, KeyError):
        raise MglmError(_PAIRS) from None
    check_dim(copula, 2)
    if family.name != name or np.isnan(values_of(copula, 2)).any():
        raise MglmError(_PAIRS)
    return replace(edge, copula=copula)


def edges_of_pairs(pairs: list[Edge], truncate: int | None) -> list[Edge]:
    """A whole vine, with independence after `truncate` trees."""
    edges = trees.checked(pairs, "pairs")
    dim, depth = trees.dim_of(edges), trees.depth(edges)
    most = dim - 1 if truncate is None else min(truncate, dim - 1)
    if depth < most:
        raise MglmError(
            f"The pairs stop after tree {depth}, but a regular vine of {dim} responses has {dim - 1} trees. List the "
            f"other edges, or add truncate={depth} to make them independent."
        )
    kept = [edge if len(edge.given) < most else replace(edge, copula=Independence()) for edge in edges]
    return trees.completed(kept, dim)


def edges_of_structure(structure: Any, truncate: int | None) -> tuple[list[Edge], int | None]:
    """The first trees; and `truncate`, which a truncated matrix implies."""
    if is_foreign(structure, "RVineStructure", "Vinecop"):
        structure = structure.matrix
    listed = structure.tolist() if isinstance(structure, np.ndarray) else structure
    try:
        is_matrix = _is_matrix(listed)
        edges = [trees.placed(*edge) for edge in (edges_of_matrix(listed) if is_matrix else listed)]
    except (TypeError, ValueError, LookupError, OverflowError):
        raise MglmError(
            "structure must list edges as [first, second] or [first, second, given], with responses numbered from 0, "
            "as in [[0, 1], [1, 2], [0, 2, [1]]]. Or give an R-vine matrix of pyvinecopulib."
        ) from None
    edges = trees.checked(edges, "structure")
    if is_matrix and (depth := trees.depth(edges)) < len(listed) - 1:
        truncate = depth if truncate is None else min(truncate, depth)
    return edges, truncate


def _is_matrix(rows: Any) -> bool:
    """Two edges of a first tree are square too, but a matrix's first row ends in a repeat."""
    square = all(len(row) == len(rows) and all(isinstance(x, int) for x in row) for row in rows)
    return square and (len(rows) > 2 or (len(rows) == 2 and rows[0][0] == rows[0][1]))
