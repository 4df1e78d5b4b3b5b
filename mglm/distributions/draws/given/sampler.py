"""Draws all responses of a block, where some of them are given."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from mglm.base.bounds import Atoms, patterns
from mglm.base.copula import Copula
from mglm.copulas.elliptical import Elliptical
from mglm.distributions.conditioning import refuse_sum
from mglm.distributions.copulas import draw_uniforms, is_elliptical
from mglm.distributions.draws.claiming import every_cell
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.elliptical import EllipticalRows
from mglm.distributions.draws.given.inversion import InvertedRows
from mglm.distributions.draws.given.ties import tied_parts
from mglm.distributions.draws.sampling import Claims, Sampler
from mglm.distributions.integration.coupling import correlations_of
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Singles
from mglm.distributions.ties.history import History
from mglm.numerics import Array


class _Part(Protocol):
    """Some `rows` of a block that are drawn by one method. One draw works on `size` rows, any history included."""

    rows: Array
    size: int

    def tails(self, rng: np.random.Generator, draws: int) -> Array:
        """Return draws of 1 − u, as (places, rows, draws)."""


class _FreeRows:
    """Some `rows` of which nothing is given. The `copula` is that of those rows."""

    def __init__(self, rows: Array, copula: Copula, atoms: Sequence[Atoms]) -> None:
        self.rows = rows
        self.size = rows.size
        self._copula = copula
        self._atoms = [of_margin.take(rows) for of_margin in atoms]

    def tails(self, rng: np.random.Generator, draws: int) -> Array:
        uniforms = draw_uniforms(self._copula, rng, draws, self.size, self._atoms)
        return 1 - uniforms.reshape(-1, draws, self.size).swapaxes(1, 2)


class GivenSampler(Sampler):
    """A response that is `given` comes back as it is. The others are drawn from their conditional distribution."""

    def __init__(self, margins: Margins, uses: int, given: Sequence[int], history: History | None) -> None:
        super().__init__(margins, uses)
        self._constraints = Constraints(margins, given, self.inverses)
        self._parts: list[_Part] = []
        if margins.model.stack.across is None:
            self._parts += self._untied_parts()
        else:
            self._parts += tied_parts(self._constraints, history)

    def _untied_parts(self) -> Iterator[_Part]:
        constraints = self._constraints
        coupling = self.margins.model.coupling
        has_draws = ~constraints.is_exact.all(axis=0)
        is_free = ~constraints.is_constrained.any(axis=0)
        rows = np.flatnonzero(has_draws & is_free)
        if rows.size:
            yield _FreeRows(rows, self.copula.on_rows(rows), self.atoms)
        rows = np.flatnonzero(has_draws & ~is_free)
        if not rows.size:
            return
        if not coupling.is_independent and is_elliptical(self.copula):
            copula = self.copula.on_rows(rows)
            assert isinstance(copula, Elliptical)
            yield EllipticalRows(constraints, rows, copula.law(), correlations_of(copula, coupling.dim))
            return
        kinds = np.vstack([constraints.is_constrained, constraints.is_exact, constraints.is_inferred])
        for _, alike in patterns(kinds[:, rows]):
            yield InvertedRows(constraints, rows[alike], self.copula.on_rows(rows[alike]))

    @property
    def cells_in_a_draw(self) -> float:
        values = self._constraints.values
        cells = sum(part.size for part in self._parts) + np.count_nonzero(np.nan_to_num(values))
        claims = 0.0
        for margin in self.margins.model.roles.conditional:
            counts = self.margins.count(margin).mean()
            count_margin = self.margins.count_margin(margin)
            if count_margin is not None:
                counts = np.where(np.isnan(values[count_margin]), counts, values[count_margin])
            claims += counts.sum()
        return max(float(cells), claims, 1.0)

    def _joined_claims(self, rng: np.random.Generator, draws: int) -> dict[int, Claims]:
        constraints = self._constraints
        pieces = {margin: [self._known(margin, draws)] for margin in constraints.joined}
        for part in self._parts:
            for place, tails in enumerate(part.tails(rng, draws)):
                drawn = np.flatnonzero(~constraints.is_exact[place, part.rows])
                if drawn.size:
                    rows = part.rows[drawn]
                    values = constraints.values_at(place, rows, tails[drawn])
                    lines, cell_draws = np.nonzero(values)
                    pieces[constraints.joined[place]].append(Claims(cell_draws, rows[lines], values[lines, cell_draws]))
        return {margin: _together(of_margin) for margin, of_margin in pieces.items()}

    def _totals(self, margin: int, of_count: Claims, rng: np.random.Generator, draws: int) -> Claims:
        is_drawn = np.isnan(self._constraints.values[margin])
        if is_drawn.all():
            return self._given_counts(margin, of_count, rng)
        cells = np.flatnonzero(is_drawn[of_count.rows])
        of_count = Claims(of_count.draws[cells], of_count.rows[cells], of_count.values[cells])
        return _together([self._known(margin, draws), self._given_counts(margin, of_count, rng)])

    def _known(self, margin: int, draws: int) -> Claims:
        """Return the values that are known and are not zero, once in each draw."""
        values = self._constraints.values[margin]
        cell_draws, cell_rows = every_cell(draws, np.flatnonzero((values != 0) & ~np.isnan(values)))
        return Claims(cell_draws, cell_rows, values[cell_rows])

    def singles(self, margin: int, claims: Claims, rng: np.random.Generator) -> Singles:
        if not np.isnan(self._constraints.values[margin]).all():
            refuse_sum(self.margins, margin)
        return super().singles(margin, claims, rng)


def _together(pieces: Sequence[Claims]) -> Claims:
    """Return the cells of all pieces, without their counts."""
    draws = np.concatenate([piece.draws for piece in pieces])
    rows = np.concatenate([piece.rows for piece in pieces])
    return Claims(draws, rows, np.concatenate([piece.values for piece in pieces]))
