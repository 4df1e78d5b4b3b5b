"""The trees of a regular vine, whatever their pair copulas.

A tree's *level* counts from 0, and is the size of its edges' conditioning sets. Messages count trees from 1.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

from mglm.copulas.independence import Independence
from mglm.copulas.vines.edges import Edge
from mglm.errors import MglmError

# A message lists at most so many of the edges that are allowed.
_MAX_EDGES_IN_MESSAGE = 12


def tree_of(edges: Iterable[Edge], level: int) -> list[Edge]:
    """Return the edges of one tree of a vine: those that are conditioned on `level` responses."""
    return [edge for edge in edges if len(edge.given) == level]


def candidate_edges(previous_tree: Sequence[Edge], dim: int) -> list[Edge]:
    """Return every edge that may be in a vine's next tree, each with the independence copula.

    Without a `previous_tree`, they are all pairs of the `dim` responses. Otherwise an edge joins two edges of the
    previous tree that share a node, which is the proximity condition. It is conditioned on the responses that those
    two have in common, and joins the two that they do not.
    """
    if not previous_tree:
        return [Edge(i, j, frozenset(), Independence()) for i, j in combinations(range(dim), 2)]

    available = {output for edge in previous_tree for output in edge.outputs}
    allowed = []
    for left, right in combinations(previous_tree, 2):
        if len(left.members - right.members) != 1:
            continue
        first, second = sorted(left.members ^ right.members)
        edge = Edge(first, second, left.members & right.members, Independence())
        if available.issuperset(edge.inputs):
            allowed.append(edge)
    return allowed


def spanning_tree(edges: Iterable[Edge]) -> list[Edge]:
    """Return a spanning tree by Kruskal's algorithm: each edge in turn is kept, unless it would close a cycle.

    `edges` are candidates for one tree of a vine, with the strongest first. A node of that tree is a set of responses:
    an edge's conditioning set, with one of the two responses that it joins.
    """
    # Each node's connected component, which is named by one of its nodes.
    component_of: dict[frozenset[int], frozenset[int]] = {}
    tree = []
    for edge in edges:
        first_node = edge.given | {edge.first}
        second_node = edge.given | {edge.second}
        first_component = component_of.setdefault(first_node, first_node)
        second_component = component_of.setdefault(second_node, second_node)
        if first_component == second_component:
            continue

        tree.append(edge)
        for node, component in component_of.items():
            if component == second_component:
                component_of[node] = first_component
    return tree


def complete_with_independence(edges: Sequence[Edge], dim: int) -> list[Edge]:
    """Return a whole vine of `dim` responses: the given first trees, and after them trees of independence.

    Independent edges add nothing to the likelihood, so any valid trees will do.
    """
    all_edges = list(edges)
    for level in range(count_trees(edges), dim - 1):
        all_edges += spanning_tree(candidate_edges(tree_of(all_edges, level - 1), dim))
    return all_edges


def count_trees(edges: Sequence[Edge]) -> int:
    """Return the number of trees that a vine's edges reach into."""
    return max((len(edge.given) + 1 for edge in edges), default=0)


def dim_of(edges: Sequence[Edge]) -> int:
    """Return the number of responses that a vine joins, which is one more than the edges of its first tree."""
    return len(tree_of(edges, 0)) + 1


def checked_trees(edges: Iterable[Edge], argument_name: str) -> list[Edge]:
    """Return a user's edges sorted by tree. Refuse them unless they are the first trees of a regular vine, each whole.

    `argument_name` is what the message calls them: "pairs" or "structure".
    """
    edges = sorted(edges, key=lambda edge: len(edge.given))
    dim = dim_of(edges)
    for level in range(max(count_trees(edges), 1)):
        allowed = candidate_edges(tree_of(edges, level - 1), dim)
        fault = _fault_of_tree(tree_of(edges, level), allowed, level, dim)
        if fault is None:
            continue

        message = f"The {argument_name} must make a regular vine. {fault}"
        if level > 0 and allowed:
            message += f" Choose among {[edge.as_structure_item() for edge in allowed[:_MAX_EDGES_IN_MESSAGE]]}."
        raise MglmError(message)
    return edges


def _fault_of_tree(tree: Sequence[Edge], allowed: Sequence[Edge], level: int, dim: int) -> str | None:
    """Return a sentence that says why some edges are not a tree of a regular vine, or None if they are one.

    Tree number `level`, counted from 0, of a vine of `dim` responses has dim − 1 − level edges and no cycle. Each edge
    must be among those that the proximity condition has `allowed`, with its two responses in either order.
    """
    allowed_positions = {(edge.members, edge.given) for edge in allowed}
    forbidden = [edge for edge in tree if (edge.members, edge.given) not in allowed_positions]
    n_edges = dim - 1 - level
    has_cycle = len(spanning_tree(tree)) < len(tree)
    if tree and len(tree) == n_edges and not forbidden and not has_cycle:
        return None

    if level == 0:
        return "The first tree must link all the responses, numbered from 0, without a cycle."
    if forbidden:
        return f"{forbidden[0].as_structure_item()} joins no two neighbouring edges of tree {level}."
    return f"Tree {level + 1} needs {n_edges} edges, without a cycle."


def independent_edge(first: Any, second: Any, given: Any = ()) -> Edge:
    """Return the edge that joins two responses given others, with the independence copula.

    It raises a TypeError unless the responses, which a user wrote, are distinct whole numbers.
    """
    members = [first, second, *given]
    are_distinct = len(set(members)) == len(members)
    are_integers = all(hasattr(member, "__index__") and not isinstance(member, bool) for member in members)
    if not (are_distinct and are_integers):
        raise TypeError("not the responses of an edge")
    return Edge(int(first), int(second), frozenset(map(int, given)), Independence())
