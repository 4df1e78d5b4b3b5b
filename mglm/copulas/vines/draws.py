"""Draws from a vine that follow its likelihood in every tree (Panagiotelis, Czado and Joe, 2012).

The likelihood conditions on the whole interval of a count or a zero, so each response is drawn given the intervals of
those before it. Draws of one row that have had no claim so far share those intervals: they are in one *state*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Atoms, Bounds
from mglm.base.conditioning import conditional_quantile
from mglm.copulas.vines.edges import Conditional, Edge
from mglm.numerics import Array
from mglm.numerics.special import log_add


class Draws(NamedTuple):
    """`uniforms` is (responses, draws), and `states` gives each draw's. `sides` and `rows` are by state."""

    uniforms: Array
    states: Array
    sides: list[Bounds]
    rows: Array


def drawing_order(edges: Sequence[Edge]) -> list[tuple[int, list[Edge]]]:
    """Each response in its turn, with the edges that tie it to the earlier ones, from the first tree upwards."""
    left, order = list(edges), []
    while left:
        leaf, partner = left[-1].second, left[-1].first
        order.append((leaf, [edge for edge in left if leaf in edge.members]))
        left = [edge for edge in left if leaf not in edge.members]
    return [(partner, []), *order[::-1]]


def draw(edges: Sequence[Edge], independent: Array, rows: Array, margins: Sequence[Atoms]) -> Draws:
    """Turns independent uniforms, (responses, draws), into the vine's. `rows` says which row each draw is of."""
    order, uniforms = drawing_order(edges), np.empty(independent.shape)
    known: dict[Conditional, Bounds] = {}
    states, rows = rows, np.arange(rows.max(initial=-1) + 1)
    for turn, (response, chain) in enumerate(order):
        log_p, atoms = np.log(np.clip(independent[turn], 1e-17, 1 - 2.0**-53)), margins[response]
        links = [(edge, int(edge.second == response)) for edge in chain]
        usual = None if atoms.usual is None else atoms.usual.take(rows)
        quiet = np.zeros(log_p.size, bool)
        if usual is not None:
            given = _upwards(links, usual, known, set())
            quiet = (given.lower[states] < log_p) & (log_p <= given.upper[states])
            uniforms[response] = np.exp(log_add(usual.lower, usual.upper))[states] / 2
        rare = np.flatnonzero(~quiet)
        log_u = log_p[rare]
        for edge, which in reversed(links):
            if not edge.is_independent:
                other = known[edge.inputs[1 - which]].take(states[rare])
                log_u = conditional_quantile(edge.copula, log_u, other, which)
        uniforms[response, rare] = np.exp(log_u)
        side = atoms.around(log_u, rows[states[rare]])
        # The quiet draws of a state stay together, and each other draw starts a state of its own.
        lasting = np.bincount(states[quiet], minlength=rows.size) > 0
        parents = np.append(np.flatnonzero(lasting), states[rare])
        if usual is not None:
            side = Bounds(np.append(usual.lower[lasting], side.lower), np.append(usual.upper[lasting], side.upper))
        states = (np.cumsum(lasting) - 1)[states]
        states[rare] = np.arange(parents.size - rare.size, parents.size)
        wanted = {key for _, later in order[turn + 1 :] for edge in later for key in edge.inputs}
        rows, known = rows[parents], {key: own.take(parents) for key, own in known.items()}
        known[response, frozenset()] = side
        if wanted:
            _upwards(links, side, known, wanted)
        known = {key: own for key, own in known.items() if key in wanted or not key[1]}
    return Draws(uniforms, states, [known[i, frozenset()] for i in range(len(order))], rows)


def _upwards(
    links: list[tuple[Edge, int]], side: Bounds, known: dict[Conditional, Bounds], wanted: set[Conditional]
) -> Bounds:
    """A response's side given all the earlier ones. Whatever is `wanted` on the way is added to `known`."""
    for edge, which in links:
        other = known[edge.inputs[1 - which]]
        pair = [other, side] if which else [side, other]
        if edge.outputs[1 - which] in wanted:
            known[edge.outputs[1 - which]] = edge.conditional(pair, 1 - which)
        side = edge.conditional(pair, which)
        if edge.outputs[which] in wanted:
            known[edge.outputs[which]] = side
    return side
