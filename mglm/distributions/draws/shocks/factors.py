"""The shocks' factors in some draws of a block. A *cell* is one row in one draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mglm.copulas.independence import is_independence
from mglm.distributions.draws.claims import Claims
from mglm.distributions.draws.seeds import DrawBatch
from mglm.distributions.draws.shocks.chain import LinkChain, sides_in_cells
from mglm.distributions.draws.shocks.keys import ShockKeys
from mglm.distributions.margins import Margins
from mglm.distributions.shocks.conditional import Links, ShockedRows
from mglm.distributions.ties.history import History
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves


@dataclass(frozen=True, eq=False)
class BlockShocks:
    """A model's shocks on one block of rows.

    Attributes:
        margins: Each response's distribution on the block, before any factor is known.
        links: The links of each shock, without any that is independence.
        keys: The keys of each shock.
        score_moves: Under parameter risk with a history of tied rows, each row's curve for each response in the
            copula, by margin. They act on the normal scores that the shocks leave.
    """

    margins: Margins
    links: Sequence[Links]
    keys: Sequence[ShockKeys]
    score_moves: Mapping[int, IncreasingCurves]

    @classmethod
    def of(
        cls, margins: Margins, history: History | None, parameter_change: Array | None, has_given: bool
    ) -> "BlockShocks":
        """Return the shocks of a model on the rows of its `margins`.

        Under parameter risk, `parameter_change` is the drawn parameters less those with which the `history` was read.
        `has_given` says that the factors will be drawn given some of the rows' responses.
        """
        block = margins.block
        estimates = margins.model.stack.shocks
        shocks = tuple(estimate.shock for estimate in estimates)

        def read_keys() -> list[ShockKeys]:
            if history is None:
                return [ShockKeys.of(shock, block, None) for shock in shocks]
            history.refuse_dependent_factors(block, draws_given=has_given)
            keys = [ShockKeys.of(shock, block, known) for shock, known in zip(shocks, history.shocks, strict=True)]
            meetings = history.joint_meetings
            if meetings is not None and not has_given:
                keys[-1] = ShockKeys.given(keys[-2], block, history.shocks[-1], meetings, history.key_indices(block))
            return keys

        keys = block.remember((shocks, history, has_given), read_keys)
        if history is not None and parameter_change is not None:
            keys = [fitted.after(known, parameter_change) for fitted, known in zip(keys, history.shocks, strict=True)]

        links = []
        for estimate in estimates:
            links.append({margin: link for margin, link in estimate.links.items() if not is_independence(link)})
        score_moves = dict(zip(margins.model.roles.joined, margins.score_moves, strict=False))
        return cls(replace(margins, score_moves=()), links, keys, score_moves)

    def moves(self, margin: int) -> bool:
        """Return whether a response's uniform differs from what the shocks leave of it."""
        return margin in self.score_moves or any(margin in links for links in self.links)

    def draw(self, batch: DrawBatch) -> "DrawnFactors":
        """Return the factors of all keys in these draws."""
        return DrawnFactors(self, [keys.draw(batch) for keys in self.keys])


@dataclass(frozen=True, eq=False)
class DrawnFactors:
    """The factors of a block's `shocks` in some draws. `log_factors` has each shock's logs, as (keys, draws)."""

    shocks: BlockShocks
    log_factors: Sequence[Array]

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return int(self.log_factors[0].shape[1])

    def in_cells(self, shock: int, draws: Array, rows: Array) -> Array:
        """Return the log of one shock's factor in the cells that have these draws and rows."""
        keys = self.shocks.keys[shock].key_of_row.take(rows)
        return self.log_factors[shock].take(keys * self.n_draws + draws)

    def chain(self, margin: int, draws: Array, rows: Array) -> LinkChain:
        """Return the links of a response that is conditional on no other, in the cells with these draws and rows."""
        numbers = [number for number, links in enumerate(self.shocks.links) if margin in links]
        score_move = self.shocks.score_moves.get(margin)
        return LinkChain(
            links=[self.shocks.links[number][margin] for number in numbers],
            log_factors=[self.in_cells(number, draws, rows) for number in numbers],
            score_move=None if score_move is None else score_move.take(rows),
        )

    def chain_given_counts(self, margin: int, counts: Claims, claims: Mapping[int, Claims]) -> LinkChain | None:
        """Return the links of a total over a count, or of its single claims; or None if no shock moves it.

        `counts` has some cells with the number of claims in each. `claims` are the responses so far, by margin.
        """
        shocks = self.shocks
        if not shocks.moves(margin):
            return None
        roles = shocks.margins.model.roles
        *count_margins, _ = roles.conditioning_chain(margin)
        if not any(shocks.moves(count_margin) for count_margin in count_margins):
            return self.chain(margin, counts.draws, counts.rows)

        n_rows = shocks.margins.block.n_rows
        values = {outer: claims[outer].values_in(counts.draws, counts.rows, n_rows) for outer in count_margins[:-1]}
        values[count_margins[-1]] = counts.values
        count_rows = ShockedRows(sides_in_cells(shocks.margins, counts.rows, values), roles)
        log_factors = [self.in_cells(number, counts.draws, counts.rows) for number in range(len(shocks.links))]
        return LinkChain.given_counts(margin, shocks.links, log_factors, count_rows)

    def chains_of_sizes(self, counts: Mapping[int, Claims], claims: Mapping[int, Claims]) -> dict[int, LinkChain]:
        """Return `chain_given_counts` for the sizes that a shock moves, by their positions in the size copula.

        `counts` has some cells for each size in that copula, by margin.
        """
        chains = [self.chain_given_counts(margin, cells, claims) for margin, cells in counts.items()]
        return {position: chain for position, chain in enumerate(chains) if chain is not None}
