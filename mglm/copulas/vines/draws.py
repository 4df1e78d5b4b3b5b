"""Draws from a vine that follow its likelihood in every tree (Panagiotelis, Czado and Joe, 2012).

The likelihood conditions on the whole interval of a count or a zero, so each response is drawn given the intervals of
those before it. Draws of one row that have had no claim so far share those intervals: they are in one *state*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import MAX_UNIFORM, Atoms, Bounds
from mglm.base.conditioning import pair_in_order
from mglm.copulas.compiled import quick_conditional_quantile
from mglm.copulas.vines.edges import ConditionalKey, Edge
from mglm.numerics import Array
from mglm.numerics.special import log_add_exp

# An independent uniform of exactly 0 is raised to this, so that it has a log.
_MIN_INDEPENDENT_UNIFORM = 1e-17


class VineDraws(NamedTuple):
    """Draws from a vine. The draws of one row with no claim in any response share a *state*; any other has its own.

    Attributes:
        uniforms: The drawn uniforms, (responses, draws).
        states: The number of each draw's state.
        sides: For each response, the interval or point that was drawn in each state.
        rows: The row of the data that each state belongs to.
    """

    uniforms: Array
    states: Array
    sides: list[Bounds]
    rows: Array


class DrawingTurn(NamedTuple):
    """One response's turn to be drawn from a vine.

    Attributes:
        response: The number of the response.
        chain: The edges that tie it to the responses drawn before it, from the first tree upwards.
    """

    response: int
    chain: list[Edge]


class _DrawStates(NamedTuple):
    """What has been drawn so far from a vine. The draws of one row that have had no claim share a *state*.

    Attributes:
        state_of_draw: The number of each draw's state.
        row_of_state: The row of the data that each state belongs to.
        bounds: The bounds in each state of the responses drawn so far, alone and given others.
    """

    state_of_draw: Array
    row_of_state: Array
    bounds: dict[ConditionalKey, Bounds]


def drawing_order(edges: Sequence[Edge]) -> list[DrawingTurn]:
    """Return the order in which to draw a vine's responses, each with the edges that tie it to the earlier ones.

    `edges` are listed tree by tree. A response of the last edge is given in no edge, so it can be drawn last. Without
    its edges, the rest is again a vine, and so the order is found backwards.
    """
    remaining = list(edges)
    turns = []
    while remaining:
        last_edge = remaining[-1]
        response = last_edge.second
        turns.append(DrawingTurn(response, [edge for edge in remaining if response in edge.members]))
        remaining = [edge for edge in remaining if response not in edge.members]

    turns.append(DrawingTurn(last_edge.first, chain=[]))
    return turns[::-1]


def with_points_for_gaps(atoms: Atoms) -> Atoms:
    """Return a margin's atoms, with a continuous uniform on each row where all uniforms give the same value.

    Such a row is a gap, as the size of a peril without a claim is.
    """
    no_claim = atoms.no_claim
    if no_claim is None or no_claim.is_observed.all():
        return atoms
    has_atoms = no_claim.is_observed

    def interval_around(log_u: Array, rows: Array) -> Bounds:
        lower = log_u.copy()
        upper = log_u.copy()
        observed = np.flatnonzero(has_atoms[rows])
        if observed.size:
            intervals = atoms.interval_around(log_u[observed], rows[observed])
            lower[observed] = intervals.lower
            upper[observed] = intervals.upper
        return Bounds.between(lower, upper)

    # On a gap, the interval for no claim is empty.
    return Atoms(Bounds(*np.where(has_atoms, [no_claim.lower, no_claim.upper], -np.inf)), interval_around)


def draw_from_vine(edges: Sequence[Edge], independent: Array, rows: Array, margins: Sequence[Atoms]) -> VineDraws:
    """Return draws from a vine, made from independent uniforms by the inverse Rosenblatt transform.

    Each response is drawn given the *intervals* of the earlier ones, on which the vine's likelihood conditions. Most
    draws have no claim, so those of one row share a *state*, for which the conditional bounds are worked out once.

    The result has the uniforms, each draw's state, and each state's bounds and row. A draw without a claim gets the
    middle of the interval for no claim as its uniform.

    Args:
        edges: The vine's edges, tree by tree.
        independent: Independent uniforms, (responses, draws). They are used in the order of drawing.
        rows: The row of the data that each draw belongs to.
        margins: For each response, the intervals of uniforms that its margin turns into one value.
    """
    turns = drawing_order(edges)
    uniforms = np.empty(independent.shape)
    # At first, all draws of a row are in one state.
    states = _DrawStates(state_of_draw=rows, row_of_state=np.arange(rows.max(initial=-1) + 1), bounds={})

    for position, turn in enumerate(turns):
        log_p = np.log(np.clip(independent[position], _MIN_INDEPENDENT_UNIFORM, MAX_UNIFORM))
        atoms = margins[turn.response]

        # A draw has no claim if p falls in the conditional interval for no claim. It gets that interval's middle.
        no_claim = None if atoms.no_claim is None else atoms.no_claim.take(states.row_of_state)
        has_no_claim = np.zeros(log_p.size, bool)
        if no_claim is not None:
            conditional = _condition_on_earlier(turn, no_claim, states.bounds, needed=set())
            has_no_claim = _is_within(log_p, conditional, states.state_of_draw)
            uniforms[turn.response] = np.exp(log_add_exp(no_claim.lower, no_claim.upper))[states.state_of_draw] / 2

        # Only the other draws need the conditional cdfs to be inverted.
        claim_draws = np.flatnonzero(~has_no_claim)
        claim_states = states.state_of_draw[claim_draws]
        log_u = _invert_conditionals(turn, log_p[claim_draws], states.bounds, claim_states)
        uniforms[turn.response, claim_draws] = np.exp(log_u)
        claim_bounds = atoms.interval_around(log_u, states.row_of_state[claim_states])

        states = _split_states(states, turn.response, has_no_claim, no_claim, claim_bounds)
        _update_conditional_bounds(states.bounds, turn, later_turns=turns[position + 1 :])

    sides = [states.bounds[ConditionalKey(response)] for response in range(len(turns))]
    return VineDraws(uniforms, states.state_of_draw, sides, states.row_of_state)


def _is_within(log_p: Array, bounds: Bounds, state_of_draw: Array) -> Array:
    """Return whether each draw's p lies in the interval (lower, upper] that `bounds` has for the draw's state."""
    return (bounds.lower[state_of_draw] < log_p) & (log_p <= bounds.upper[state_of_draw])


def _condition_on_earlier(
    turn: DrawingTurn, side: Bounds, known: dict[ConditionalKey, Bounds], needed: set[ConditionalKey]
) -> Bounds:
    """Return a response's bounds given all responses drawn before it, by passing them up its chain of edges.

    Args:
        turn: The response, with the edges that tie it to the earlier ones.
        side: Its bounds, not yet given any other response.
        known: The bounds of the earlier responses, by response and conditioning set.
        needed: Conditional bounds that are added to `known` if an edge of the chain gives them.
    """
    for edge in turn.chain:
        which = edge.position_of(turn.response)
        pair = pair_in_order(side, known[edge.inputs[1 - which]], which)

        other_output = edge.outputs[1 - which]
        if other_output in needed:
            known[other_output] = edge.conditional(pair, 1 - which)

        side = edge.conditional(pair, which)
        if edge.outputs[which] in needed:
            known[edge.outputs[which]] = side
    return side


def _invert_conditionals(
    turn: DrawingTurn, log_p: Array, known: dict[ConditionalKey, Bounds], state_of_draw: Array
) -> Array:
    """Return each draw's log u, where P(U ≤ u | the responses drawn earlier) = p for the response of this `turn`.

    Each edge of the response's chain removes one condition, from the highest tree down to the first. `known` has the
    earlier responses' conditional bounds in each state, and `state_of_draw` says which state each draw is in.

    A state is a group of draws that share all those bounds.
    """
    log_u = log_p
    for edge in reversed(turn.chain):
        if not edge.is_independent:
            which = edge.position_of(turn.response)
            other = known[edge.inputs[1 - which]].take(state_of_draw)
            log_u = quick_conditional_quantile(edge.copula, log_u, other, which)
    return log_u


def _split_states(
    states: _DrawStates, response: int, has_no_claim: Array, no_claim: Bounds | None, claim_bounds: Bounds
) -> _DrawStates:
    """Return the states of a vine's draws after one more response has been drawn, with that response's bounds added.

    A state is a group of one row's draws that share the bounds of all responses so far. The draws of a state that have
    no claim stay together. Each draw with a claim starts a state of its own. The states that go on come first, and a
    state without draws is dropped.

    Args:
        states: The states before this response.
        response: The number of the response.
        has_no_claim: Whether each draw fell in the response's interval for no claim.
        no_claim: That interval in each old state, or None if the response has none.
        claim_bounds: The interval or point of each draw that has a claim.
    """
    claim_draws = np.flatnonzero(~has_no_claim)
    goes_on = np.bincount(states.state_of_draw[has_no_claim], minlength=states.row_of_state.size) > 0
    # The old state that each new state comes from.
    parents = np.append(np.flatnonzero(goes_on), states.state_of_draw[claim_draws])

    new_numbers = np.cumsum(goes_on) - 1
    state_of_draw = new_numbers[states.state_of_draw]
    state_of_draw[claim_draws] = np.arange(parents.size - claim_draws.size, parents.size)

    side = claim_bounds
    if no_claim is not None:
        lower = np.append(no_claim.lower[goes_on], claim_bounds.lower)
        upper = np.append(no_claim.upper[goes_on], claim_bounds.upper)
        side = Bounds(lower, upper)

    bounds = {key: old_bounds.take(parents) for key, old_bounds in states.bounds.items()}
    bounds[ConditionalKey(response)] = side
    return _DrawStates(state_of_draw, states.row_of_state[parents], bounds)


def _update_conditional_bounds(
    known: dict[ConditionalKey, Bounds], turn: DrawingTurn, later_turns: Sequence[DrawingTurn]
) -> None:
    """Make `known` hold just the conditional bounds that later turns need, now that this turn's response is drawn.

    `known` maps a response and a conditioning set to bounds. Those that are given no other response always stay.

    A turn is one response, with the edges that tie it to the responses drawn before it.
    """
    later_edges = [edge for later_turn in later_turns for edge in later_turn.chain]
    needed = {key for edge in later_edges for key in edge.inputs}
    if needed:
        _condition_on_earlier(turn, known[ConditionalKey(turn.response)], known, needed)

    for key in list(known):
        if key.given and key not in needed:
            del known[key]
