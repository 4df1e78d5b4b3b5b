"""The trees of a regular vine, whatever their pair copulas."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

from mglm.copulas.independence import Independence
from mglm.copulas.vines.edges import Edge
from mglm.errors import MglmError


def tree_of(edges: Iterable[Edge], level: int) -> list[Edge]:
    return [edge for edge in edges if len(edge.given) == level]


def candidates(before: Sequence[Edge], dim: int) -> list[Edge]:
    """Every edge that the proximity condition allows in the tree after this one, or in the first if it is empty."""
    if not before:
        return [Edge(i, j, frozenset(), Independence()) for i, j in combinations(range(dim), 2)]
    known = {output for edge in before for output in edge.outputs}
    nodes = [(a.members, b.members) for a, b in combinations(before, 2) if len(a.members - b.members) == 1]
    edges = (Edge(min(a ^ b), max(a ^ b), a & b, Independence()) for a, b in nodes)
    return [edge for edge in edges if known.issuperset(edge.inputs)]


def spanning_tree(edges: Iterable[Edge]) -> list[Edge]:
    """Kruskal's algorithm, on edges that are already in order of strength."""
    component: dict[frozenset[int], frozenset[int]] = {}
    tree = []
    for edge in edges:
        nodes = edge.given | {edge.first}, edge.given | {edge.second}
        first, second = (component.setdefault(node, node) for node in nodes)
        if first != second:
            component = {node: first if label == second else label for node, label in component.items()}
            tree.append(edge)
    return tree


def completed(edges: Sequence[Edge], dim: int) -> list[Edge]:
    """The first trees of a vine, and after them trees of independence. Those add nothing, so any will do."""
    whole = list(edges)
    for level in range(depth(edges), dim - 1):
        whole += spanning_tree(candidates(tree_of(whole, level - 1), dim))
    return whole


def depth(edges: Sequence[Edge]) -> int:
    return max((len(edge.given) + 1 for edge in edges), default=0)


def dim_of(edges: Sequence[Edge]) -> int:
    return len(tree_of(edges, 0)) + 1


def checked(edges: Iterable[Edge], what: str) -> list[Edge]:
    """In order of their trees, which must be the first trees of a regular vine, each of them whole."""
    edges = sorted(edges, key=lambda edge: len(edge.given))
    dim = dim_of(edges)
    for level in range(max(depth(edges), 1)):
        tree, allowed = tree_of(edges, level), candidates(tree_of(edges, level - 1), dim)
        places = {(edge.members, edge.given) for edge in allowed}
        odd = [edge for edge in tree if (edge.members, edge.given) not in places]
        if odd or not tree or not len(spanning_tree(tree)) == len(tree) == dim - 1 - level:
            if not level:
                rule = "The first tree must link all the responses, numbered from 0, without a cycle."
            elif odd:
                rule = f"{odd[0].placed()} joins no two neighbouring edges of tree {level}."
            else:
                rule = f"Tree {level + 1} needs {dim - 1 - level} edges, without a cycle."
            choices = f" Choose among {[edge.placed() for edge in allowed[:12]]}." if level and allowed else ""
            raise MglmError(f"The {what} must make a regular vine. {rule}{choices}")
    return edges


def placed(first: Any, second: Any, given: Any = ()) -> Edge:
    """An independent edge. It raises a TypeError unless the responses are distinct whole numbers."""
    members = [first, second, *given]
    if len(set(members)) < len(members) or any(isinstance(x, bool) or not hasattr(x, "__index__") for x in members):
        raise TypeError("not the responses of an edge")
    return Edge(int(first), int(second), frozenset(map(int, given)), Independence())
