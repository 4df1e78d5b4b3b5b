"""Reads the earlier rows of a model with shocks. Keys may cross, so the bounds of all the rows are held in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula, row_parameters, with_parameter_values
from mglm.copulas.elliptical import Gaussian
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.marginal import PerturbedSides
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.distributions.shocks.blurred_ties import rows_too_blurred_for_series, shifted_for_ties
from mglm.distributions.shocks.conditional import Links, ShockedRows, row_copulas
from mglm.distributions.shocks.history import ShockHistory
from mglm.distributions.shocks.meetings import untangled_posteriors
from mglm.distributions.shocks.posteriors import CrossedKeys, KeyedLinks, left_by_shocks
from mglm.distributions.shocks.sensitivity import HistoryDerivatives, MovedPosteriors, sensitivity_by_differences
from mglm.distributions.ties.history import History, row_fingerprints
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.sensitivity import perturbed_sides
from mglm.distributions.ties.specification import KEY, LOOSE_KEY, TIME
from mglm.numerics import Array

# The states of the ties are worked out on about this many rows at a time, so that small matrices stay in the cache.
_ROWS_PER_BATCH = 16_384
# The shock that stands in for the ties has no greater correlation than this with a response.
_MAX_STAND_IN_RHO = 0.99
# A history with an undetermined earlier factor and no more rows than this is read again for each parameter.
_MAX_ROWS_TO_READ_AGAIN = 200
# The step in a margin's parameter changes no log F(y) by more than this share. It is also the step in any other.
_STEP_TO_READ_AGAIN = 0.01


def informative_margins(stack: Stack, roles: Roles) -> list[int]:
    """Return the margins whose earlier responses say something of a key, and which a history must therefore have.

    They are those that a shock moves, their counts, and all that a copula or the ties join with those. A history has no
    single claims, so a margin that is `per_claim` is not among them.
    """
    margins = {margin for shock in stack.shocks for margin in shock.links if margin not in roles.per_claim}
    if stack.across is not None:
        margins.update(stack.joined)
    for row_copula in reversed(row_copulas(stack)):
        if not set(row_copula.margins).isdisjoint(roles.with_counts(margins)):
            margins.update(row_copula.margins)
    return roles.with_counts(margins)


def stand_in_for_ties(stack: Stack, lags: Array) -> Links:
    """Return the Gaussian links of a shock that ties a key's rows about as much as the exchangeable or AR(1) ties do.

    It tells the shocks how much of a small history belongs to the last key. It is exact for one exchangeable response.
    A series gets the correlation of two rows that are the median of these `lags` apart.
    """
    process = stack.process()
    persistence = process.persistence(np.array([np.median(lags) if lags.size else 1.0]))
    shared = process.state_covariance * persistence
    _, eigenvectors = np.linalg.eigh(shared)
    rhos = np.copysign(np.minimum(np.sqrt(np.diagonal(shared)), _MAX_STAND_IN_RHO), eigenvectors[:, -1])
    return {margin: Gaussian(rho=float(rho)) for margin, rho in zip(stack.joined, rhos, strict=True)}


class _BlockOfHistory(NamedTuple):
    """What is kept of one block of earlier rows.

    Attributes:
        columns: The codes of the keys, and any times, by the name of their column.
        repeats: How often each row counts.
        sides: log F(y−) and log F(y) of the responses, by margin.
        perturbed: By margin, the same after a step in each predictor. It is empty unless intervals are wanted.
        copula_parameters: The copula's parameters that have a value for each row, by name.
    """

    columns: dict[str, Array]
    repeats: Array
    sides: dict[int, Bounds]
    perturbed: dict[int, list[PerturbedSides]]
    copula_parameters: dict[str, Array]


def _read_block(
    stack: Stack, margins: Sequence[int], columns: Sequence[str], for_intervals: bool, block: Block
) -> list[_BlockOfHistory]:
    """Return a list of what is kept of a block: the bounds of these `margins`, and these `columns`. It may be empty."""
    if not block.n_rows:
        return []
    sides = {}
    perturbed: dict[int, list[PerturbedSides]] = {}
    for margin in margins:
        sides[margin] = _joined_bounds([stack.marginals[margin].checked_side(block)])
        if for_intervals:
            perturbed[margin] = [
                PerturbedSides(_joined_bounds([forward]), _joined_bounds([backward]), design)
                for forward, backward, design in perturbed_sides(stack, margin, block)
            ]
    kept_columns = {name: np.array(block.columns[name]) for name in columns}
    copula_parameters = row_parameters(stack.copula_on(block))
    return [_BlockOfHistory(kept_columns, block.repeat_counts_or_ones, sides, perturbed, copula_parameters)]


def _joined_bounds(parts: Sequence[Bounds]) -> Bounds:
    """Return the bounds of all these rows, end to end. The copy keeps nothing of their blocks alive."""
    upper = np.concatenate([part.upper for part in parts])
    if all(part.all_points for part in parts):
        return Bounds(upper)
    return Bounds(np.concatenate([part.lower for part in parts]), upper)


@dataclass(frozen=True, eq=False)
class EarlierRows:
    """All the rows of a history, on the scale of uniforms. Under ties, they are sorted by the ties' key and time.

    Attributes:
        stack: The model's parameters.
        roles: Which margins are conditional on a count.
        blocks: The rows. There is at least one block.
    """

    stack: Stack
    roles: Roles
    blocks: Sequence[_BlockOfHistory]

    @classmethod
    def read(
        cls, stack: Stack, roles: Roles, empty: History, source: Source[Block], for_intervals: bool
    ) -> "EarlierRows | None":
        """Return the rows of a source that has the keys of the `empty` history, or None if it has no rows."""
        margins = informative_margins(stack, roles)
        columns = [argument.key for argument in empty.entries.arguments]
        blocks = source.reduce(partial(_read_block, stack, margins, columns, for_intervals))
        return cls(stack, roles, blocks) if blocks else None

    def _column(self, name: str) -> Array:
        """Return a column of keys or times, for all the rows."""
        return np.concatenate([block.columns[name] for block in self.blocks])

    @cached_property
    def rows(self) -> ShockedRows:
        """The bounds of the responses."""
        margins = self.blocks[0].sides
        sides = {margin: _joined_bounds([block.sides[margin] for block in self.blocks]) for margin in margins}
        copula_rows = None if self.stack.copula_formula is None else np.arange(self._repeats.size)
        return ShockedRows(sides, self.roles, copula_rows=copula_rows)

    @cached_property
    def _copula(self) -> Copula:
        """The copula. If it has a formula, that parameter has a value for each row."""
        names = self.blocks[0].copula_parameters
        values = {name: np.concatenate([block.copula_parameters[name] for block in self.blocks]) for name in names}
        return with_parameter_values(self.stack.copula, values) if values else self.stack.copula

    @cached_property
    def _repeats(self) -> Array:
        """How often each row counts."""
        return np.concatenate([block.repeats for block in self.blocks])

    @cached_property
    def _groups(self) -> Groups:
        """The key and the time of each row under the ties, which the model must have."""
        times = self._column(TIME) if TIME in self.blocks[0].columns else np.zeros(self._repeats.size)
        return Groups(self._column(KEY), times, self._repeats)

    def history(self, empty: History, for_intervals: bool, keeps_rows: bool) -> History:
        """Return the `empty` history, filled with the posterior of every key.

        The ties are read on what the shocks leave, at the posterior means of their factors' normal scores.
        `for_intervals` adds how the posteriors move with the parameters, and `keeps_rows` adds the rows of the ties.
        """
        stack = self.stack
        keyed_links = []
        shocks = []
        for estimate, unread in zip(stack.shocks, empty.shocks, strict=True):
            keys, first_rows, key_of_row = np.unique(self._column(unread.shock.key_column), True, True)
            keyed_links.append(KeyedLinks(estimate.links, key_of_row))
            shocks.append(
                replace(unread, keys=keys, loose_keys=self._column(unread.shock.loose_key_column)[first_rows])
            )

        if stack.across is None:
            copulas = row_copulas(replace(stack, copula=self._copula), is_rough=True)
            crossed = CrossedKeys(self.rows, self._repeats, keyed_links, copulas)
        else:
            groups = self._groups
            stand_in = KeyedLinks(stand_in_for_ties(stack, groups.lags[~groups.is_first]), groups.group_of_row)
            crossed = CrossedKeys(self.rows, self._repeats, [*keyed_links, stand_in], [])
        posteriors, messages, meetings = untangled_posteriors(crossed, len(shocks))
        shocks = [replace(shock, posterior=posterior) for shock, posterior in zip(shocks, posteriors, strict=True)]

        key_columns = [self._column(name) for name in empty.key_columns]
        history = replace(empty, fingerprints=np.sort(row_fingerprints(key_columns, list(self.rows.sides.values()))))
        if stack.across is not None:
            left = left_by_shocks(self.rows, keyed_links, [posterior.score_means for posterior in posteriors])
            if messages is not None:
                left = shifted_for_ties(left, messages)
            if messages is not None and stack.across.across.time is not None:
                history = replace(history, unread_series=self._groups.keys[rows_too_blurred_for_series(messages)])
            history = self._with_ties(history, left, keeps_rows)
        history = replace(history, shocks=tuple(shocks), open_meetings=meetings)
        if not for_intervals:
            return history
        if messages is not None and stack.across is None and self.rows.n_rows <= _MAX_ROWS_TO_READ_AGAIN:
            return self._with_sensitivities_by_differences(history, keyed_links)
        return self._with_sensitivities(history, keyed_links)

    def _with_ties(self, history: History, left: ShockedRows, keeps_rows: bool) -> History:
        """Return the history with the posterior of the ties' states, from the rows as the shocks have `left` them."""
        groups = self._groups
        panel = Panel(groups, [left.sides[margin] for margin in self.stack.joined])
        starts = np.unique(groups.first_rows[groups.group_of_row[::_ROWS_PER_BATCH]])
        batches = [panel.take(np.arange(start, stop)) for start, stop in pairwise([*starts, groups.n_rows])]
        return replace(
            history,
            posterior=StatePosterior.concatenate([StatePosterior.of(self.stack.process(), batch) for batch in batches]),
            loose_keys=self._column(LOOSE_KEY)[groups.first_rows],
            panel=panel if keeps_rows else None,
        )

    @cached_property
    def _perturbed(self) -> dict[int, list[PerturbedSides]]:
        """By margin, the bounds of all the rows after a step up and a step down in each of its predictors."""
        perturbed = {}
        for margin in self.rows.sides:
            by_predictor = zip(*(block.perturbed[margin] for block in self.blocks), strict=True)
            perturbed[margin] = [
                PerturbedSides(
                    _joined_bounds([part.forward for part in parts]),
                    _joined_bounds([part.backward for part in parts]),
                    sparse.vstack([part.scaled_design for part in parts], format="csr"),
                )
                for parts in by_predictor
            ]
        return perturbed

    def _with_sensitivities_by_differences(self, history: History, keyed_links: Sequence[KeyedLinks]) -> History:
        """Return a small history without ties, with how its posteriors move when it is read under other parameters.

        No factor is then held at its mean, as it is in the quicker `_with_sensitivities`.
        """
        moves = []
        for parameter, step, stack, rows in self._steps_in_each_parameter():
            copula = stack.copula if stack.copula_formula is None else self._copula
            copulas = row_copulas(replace(stack, copula=copula), is_rough=True)
            shocks = [keyed._replace(links=new.links) for keyed, new in zip(keyed_links, stack.shocks, strict=True)]
            moved = untangled_posteriors(CrossedKeys(rows, self._repeats, shocks, copulas), len(shocks))
            moves.append(MovedPosteriors(parameter, step, moved.posteriors))

        shocks_with_sensitivity = []
        for number, shock in enumerate(history.shocks):
            assert shock.posterior is not None
            sensitivity = sensitivity_by_differences(number, shock.posterior, moves, self.stack.vector.size)
            shocks_with_sensitivity.append(replace(shock, sensitivity=sensitivity))
        return replace(history, shocks=tuple(shocks_with_sensitivity))

    def _steps_in_each_parameter(self) -> Iterator[tuple[int, float, Stack, ShockedRows]]:
        """Yield the position of each parameter that moves the rows, a step in it, and the model and rows after it."""
        stack = self.stack
        for margin, by_predictor in self._perturbed.items():
            side = self.rows.sides[margin]
            ends = np.array([side.lower, side.upper])
            for forward, backward, design in by_predictor:
                with np.errstate(all="ignore"):
                    ratios = np.array([forward.lower / backward.lower, forward.upper / backward.upper])
                    changes = np.nan_to_num(np.log(ratios), posinf=0.0, neginf=0.0)
                for parameter in np.unique(design.indices).tolist():
                    slopes = changes * design[:, [parameter]].toarray().ravel()
                    if slopes.any():
                        step = _STEP_TO_READ_AGAIN / np.abs(slopes).max()
                        moved = Bounds.between(*(ends * np.exp(step * slopes)))
                        yield parameter, step, stack, replace(self.rows, sides={**self.rows.sides, margin: moved})

        for parameter in range(stack.n_margin_parameters, stack.vector.size):
            vector = stack.vector.copy()
            vector[parameter] += _STEP_TO_READ_AGAIN
            yield parameter, _STEP_TO_READ_AGAIN, stack.at(vector), self.rows

    def _with_sensitivities(self, history: History, keyed_links: Sequence[KeyedLinks]) -> History:
        """Return the history with how each of its posteriors moves with the parameters."""
        perturbed = self._perturbed
        keys_of_rows = [shock.key_of_row for shock in keyed_links]
        derivatives = HistoryDerivatives(self.stack, self.rows, self._copula, self._repeats, keys_of_rows, perturbed)
        shocks: list[ShockHistory] = []
        for shock in history.shocks:
            assert shock.posterior is not None
            shocks.append(replace(shock, sensitivity=derivatives.of_next_shock(shock.posterior)))
        of_ties = None if self.stack.across is None else derivatives.of_ties(self._groups)
        return replace(history, shocks=tuple(shocks), sensitivity=of_ties)
