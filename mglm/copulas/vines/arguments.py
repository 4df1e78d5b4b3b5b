"""A vine's arguments as users write them, checked and made into edges."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import names_of, values_of
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import rotate
from mglm.copulas.vinecopulib import edges_of_matrix, is_from_pyvinecopulib
from mglm.copulas.vines import trees
from mglm.copulas.vines.edges import Edge
from mglm.errors import MglmError

_INVALID_PAIRS_MESSAGE = (
    "pairs must list every edge of a regular vine as [first, second, given, family, rotation, parameters], "
    "as in [0, 2, [1], 'gumbel', 180, [1.5]]."
)


class _WrittenPair(NamedTuple):
    """One item of a vine's `pairs` as a user wrote it. Its fields are not yet checked.

    Attributes:
        first: The number of the edge's first response.
        second: The number of its second response.
        given: The numbers of the responses that it is conditioned on.
        family_name: The name of its pair copula.
        rotation: 0, 90, 180 or 270.
        values: The values of the pair copula's parameters.
    """

    first: Any
    second: Any
    given: Any
    family_name: Any
    rotation: Any
    values: Any


def resolve_vine_arguments(arguments: Mapping[str, Any], build_copula: Callable[[Any], Copula]) -> dict[str, Any]:
    """Return a vine's keyword arguments with a copula for each name in `families`, and an `Edge` for each of `pairs`.

    `build_copula` turns a name into a copula. It comes from the registry, which alone knows the names.
    """
    resolved = dict(arguments)

    families = arguments.get("families")
    if not isinstance(families, str | list | tuple | None):
        raise MglmError("families must be a list of names, as in vine(families=['gaussian', 'gumbel']).")
    if isinstance(families, str):
        families = [families]
    if families is not None:
        resolved["families"] = [build_copula(family) for family in families]

    pairs = arguments.get("pairs")
    if pairs is not None:
        resolved["pairs"] = _edges_from_lists(pairs, build_copula)
    return resolved


def check_family(family: Copula) -> None:
    """Refuse a copula that cannot be a pair copula of a vine: another vine, or one that cannot join two responses."""
    if family.name == "vine":
        raise MglmError("A vine cannot be a pair copula of a vine. Name families such as 'gaussian' or 'gumbel'.")
    check_dim(family, 2)


def _edges_from_lists(pairs: Any, build_copula: Callable[[Any], Copula]) -> list[Edge]:
    """Return an edge for each of a user's lists [first, second, given, family, rotation, parameters].

    `build_copula` turns a family's name into a copula, and is called once for each name.
    """
    n_fields = len(_WrittenPair._fields)
    if not isinstance(pairs, list) or not all(isinstance(pair, list) and len(pair) == n_fields for pair in pairs):
        raise MglmError(_INVALID_PAIRS_MESSAGE)

    written_pairs = [_WrittenPair(*pair) for pair in pairs]
    names = {pair.family_name for pair in written_pairs if isinstance(pair.family_name, str)}
    families = {name: build_copula(name) for name in names}
    return [_checked_edge(pair, families) for pair in written_pairs]


def _checked_edge(pair: _WrittenPair, families: Mapping[str, Copula]) -> Edge:
    """Return the edge that one item of a user's `pairs` describes, or refuse it. `families` has a copula by name."""
    try:
        family = families[pair.family_name]
        edge = trees.independent_edge(pair.first, pair.second, pair.given)
        check_family(family)
        parameters = dict(zip(names_of(family, 2), pair.values, strict=True))
        copula = rotate(type(family)(**parameters), pair.rotation)
    except MglmError:
        raise
    except (TypeError, ValueError, KeyError):
        raise MglmError(_INVALID_PAIRS_MESSAGE) from None

    check_dim(copula, 2)
    # The name must be bare, without arguments of its own, and every parameter must have a value.
    if not pair.family_name.isidentifier() or np.isnan(values_of(copula, 2)).any():
        raise MglmError(_INVALID_PAIRS_MESSAGE)
    return replace(edge, copula=copula)


def edges_of_pairs(pairs: list[Edge], truncate: int | None) -> list[Edge]:
    """Return all edges of a regular vine, tree by tree, from the edges that a user listed.

    Those must fill the first `truncate` trees, or all trees if it is None. Every later edge is independent.
    """
    edges = trees.checked_trees(pairs, argument_name="pairs")
    dim = trees.dim_of(edges)
    n_listed_trees = trees.count_trees(edges)
    n_dependent_trees = dim - 1 if truncate is None else min(truncate, dim - 1)
    if n_listed_trees < n_dependent_trees:
        raise MglmError(
            f"The pairs stop after tree {n_listed_trees}, but a regular vine of {dim} responses has {dim - 1} trees. "
            f"List the other edges, or add truncate={n_listed_trees} to make them independent."
        )

    truncated = [
        edge if len(edge.given) < n_dependent_trees else replace(edge, copula=Independence()) for edge in edges
    ]
    return trees.complete_with_independence(truncated, dim)


def edges_of_structure(structure: Any, truncate: int | None) -> tuple[list[Edge], int | None]:
    """Return the edges of the first trees that a user's `structure` fixes, and the number of trees to truncate at.

    `structure` is a list of edges, or an R-vine matrix, or an object of pyvinecopulib that has such a matrix. A matrix
    that is itself truncated lowers `truncate` to its number of trees.
    """
    if is_from_pyvinecopulib(structure, "RVineStructure", "Vinecop"):
        structure = structure.matrix
    if isinstance(structure, np.ndarray):
        structure = structure.tolist()

    try:
        is_matrix = _is_vine_matrix(structure)
        written_edges = edges_of_matrix(structure) if is_matrix else structure
        edges = [trees.independent_edge(*edge) for edge in written_edges]
    except (TypeError, ValueError, LookupError, OverflowError):
        raise MglmError(
            "structure must list edges as [first, second] or [first, second, given], with responses numbered from 0, "
            "as in [[0, 1], [1, 2], [0, 2, [1]]]. Or give an R-vine matrix of pyvinecopulib."
        ) from None
    edges = trees.checked_trees(edges, argument_name="structure")

    n_trees = trees.count_trees(edges)
    if is_matrix and n_trees < len(structure) - 1:
        truncate = n_trees if truncate is None else min(truncate, n_trees)
    return edges, truncate


def _is_vine_matrix(rows: Any) -> bool:
    """Return whether a user's nested list is an R-vine matrix, square and of integers. A list of edges is not."""
    is_square = all(len(row) == len(rows) and all(isinstance(x, int) for x in row) for row in rows)
    if not is_square:
        return False
    if len(rows) == 2:
        # The two edges of a first tree are square too. But a matrix's first row ends in a repeat, and no edge does.
        return rows[0][0] == rows[0][1]
    return len(rows) > 2
