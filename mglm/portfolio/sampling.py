"""Turns uniforms into claims. Most policies claim nothing, so only the other draws are inverted or kept."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Atoms, Bounds
from mglm.base.copula import Copula
from mglm.base.family import has_dispersion
from mglm.base.generic import pick
from mglm.data.block import Block
from mglm.dependence.structure import draw_uniforms
from mglm.margins.distributions.distribution import Distribution
from mglm.margins.marginal import Marginal
from mglm.margins.traits import traits
from mglm.numerics import Array
from mglm.portfolio.book import Book

_MOST_RUNGS = 30


class Claims(NamedTuple):
    """The draws that are not known to be zero: their `places` in a flat (draws, rows) array, and their `values`."""

    places: Array
    values: Array


class Inverter:
    """One margin's quantile function on a block of rows."""

    def __init__(self, marginal: Marginal, block: Block, draws: int) -> None:
        self.marginal, self.size, self.draws = marginal, block.size, draws
        rows = [glm.new_rows(block) for glm in marginal.glms]
        self.law = law = marginal.main.distribution(rows[-1])
        family = law.family
        # P(Y = 0), or None if every draw needs inverting.
        self.zero: Array | None = None
        if len(rows) == 2:
            self.zero = 1 - marginal.glms[0].mu(rows[0])
        elif family.zero_mass or (family.discrete and family.support.low == 0):
            self.zero = np.exp(law.logpdf(np.zeros(block.size)))
        # Of the count's own law, which under a hurdle has no zeros.
        self._rungs = [np.zeros(block.size) if len(rows) == 2 else self.zero]
        if (exposure := marginal.main.spec.exposure) is not None and not (
            e := np.asarray(block.columns[exposure.key])
        ).all():
            self.zero = np.where(e == 0, 1.0, 0.0 if self.zero is None else self.zero)
        if (weights := rows[-1].weights) is not None and has_dispersion(family):
            fault = f"{marginal.main.spec.owner}: a weight of zero gives no distribution to draw from"
            block.refuse(
                (weights == 0) & (True if self.zero is None else self.zero < 1), fault, "Leave those rows out."
            )

    def __call__(self, u: Array) -> Claims:
        if self.zero is None:
            places = np.arange(u.size)
        else:
            places = np.flatnonzero(u.reshape(-1, self.size) > self.zero)
            u = u.take(places)
        return Claims(places, self._above_zero(u, places % self.size))

    @property
    def atoms(self) -> Atoms:
        usual = (
            None if self.zero is None else Bounds(np.full(self.size, -np.inf), np.log(np.clip(self.zero, 1e-300, 1)))
        )
        return Atoms(usual, self._around)

    def _around(self, log_u: Array, rows: Array) -> Bounds:
        if not self.law.family.discrete:
            return Bounds.between(log_u, log_u)
        bounds = self.law.take(rows).bounds(self._above_zero(np.exp(log_u), rows))
        if len(self.marginal.glms) == 2 and self.zero is not None:
            return Bounds.between(*(np.log1p((1 - self.zero[rows]) * np.expm1(x)) for x in bounds))
        return Bounds.between(*bounds)

    def _above_zero(self, u: Array, rows: Array) -> Array:
        if len(self.marginal.glms) == 2 and self.zero is not None:
            zero = self.zero.take(rows)
            u = (u - zero) / (1 - zero)
        u = np.clip(u, 1e-17, 1 - 2.0**-53)
        counts = self.law.family.discrete and self.zero is not None and self.draws >= 8
        return self._counts(u, rows) if counts else self._amounts(u, rows)

    def _counts(self, u: Array, rows: Array) -> Array:
        """Climbs a ladder of each row's cdf, whose rungs are shared by all draws."""
        values, todo = np.ones(u.size), np.arange(u.size)
        for k in range(1, _MOST_RUNGS):
            if k == len(self._rungs):
                self._rungs.append(self._rungs[-1] + np.exp(self.law.logpdf(np.full(self.size, float(k)))))
            todo = todo[u[todo] > self._rungs[k].take(rows[todo])]  # type: ignore[union-attr]
            if not todo.size:
                return values
            values[todo] += 1
        values[todo] = self.law.take(rows[todo]).quantile(u[todo])
        return values

    def _amounts(self, u: Array, rows: Array) -> Array:
        law = self.law.take(rows)
        if not (law.has_pivot and self.draws * self.size > 20_000):
            return law.quantile(u)
        return traits(law.family).unpivot(self.marginal.pivot(law.parameters).quantile(u), law.mu, law.parameters)


class Sampler:
    """Draws every response of a model on one block of rows."""

    def __init__(self, book: Book, marginals: Sequence[Marginal], copula: Copula, block: Block, draws: int) -> None:
        self.roles, self.copula, self.size, self.marginals = book.roles, copula, block.size, marginals
        self.inverters = [Inverter(marginals[i], block, draws) for i in book.roles.joined]
        self.atoms = [inverter.atoms for inverter in self.inverters]
        self.rows = {i: marginals[i].main.new_rows(book.for_one_claim(block, i)) for i in book.roles.parents}
        self.means = {i: marginals[i].main.mu(rows) for i, rows in self.rows.items()}
        self.parameters = {i: marginals[i].main.parameters_on(rows) for i, rows in self.rows.items()}

    def __call__(self, rng: np.random.Generator, draws: int) -> list[Claims]:
        uniforms = draw_uniforms(self.copula, rng, draws, self.size, self.atoms)
        claims = {i: invert(u) for i, invert, u in zip(self.roles.joined, self.inverters, uniforms, strict=True)}
        for i in self.roles.order[len(self.inverters) :]:
            claims[i] = self._given(i, claims[self.roles.parents[i]], rng)
        return [claims[i] for i in range(len(claims))]

    def _given(self, margin: int, counts: Claims, rng: np.random.Generator) -> Claims:
        """A conditional margin, with the drawn counts as its exposure."""
        some = counts.values > 0
        places, glm, whole = counts.places[some], self.marginals[margin].main, self.rows[margin]
        index = places % self.size
        rows = replace(
            whole, exposure=counts.values[some], weights=None if whole.weights is None else whole.weights[index]
        )
        law = Distribution.of(glm.spec.family, self.means[margin][index], pick(self.parameters[margin], index), rows)
        return Claims(places, law.draw(rng))
