"""A GLM on particular rows, whose predictors can be moved a little. Derivatives by differences are made from that."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.interval import POSITIVE, REAL, holds_all
from mglm.base.link import mean_of
from mglm.design.products import Pieces
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import eta_unit
from mglm.numerics import Array

# The sharpest distribution is looked for among about so many rows.
_ROWS_FOR_SHARPNESS = 200


class MovableGlm:
    """A *move* has a number for each predictor. A move of 1 is a step of about `h`, on the scale that matters.

    `shifts` are added to the predictors that have these numbers.
    """

    def __init__(self, glm: Glm, rows: Rows, h: float = 1e-4, shifts: Mapping[int, Array] | None = None) -> None:
        self.glm = glm
        self.rows = rows
        self.h = h
        self.shifts = shifts or {}
        self.still = np.zeros(len(glm.predictors))
        self._values: dict[tuple[int, float], Any] = {}

    @cached_property
    def pieces(self) -> list[Pieces]:
        return [predictor.pieces(self.rows.block) for predictor in self.glm.predictors]

    @cached_property
    def etas(self) -> list[Any]:
        etas = [self.glm.eta(self.rows), *(other.eta(self.rows.block) for other in self.glm.others.values())]
        return [eta + self.shifts[k] if k in self.shifts else eta for k, eta in enumerate(etas)]

    @cached_property
    def steps(self) -> list[Any]:
        """For each predictor, the change in η that a move of 1 makes."""
        glm = self.glm
        unit = eta_unit(glm.spec.family, glm.spec.link, self.etas[0], glm.spread) * self._sharpness()
        return [self.h * unit, *[self.h] * len(glm.others)]

    def _sharpness(self) -> float:
        """Return the sharpest row's standard deviation as a share of its mean, if that is below 1."""
        family = self.glm.spec.family
        if not traits(family).has_variance or family.mu_range != POSITIVE:
            return 1.0
        stride = max(self.rows.block.size // _ROWS_FOR_SHARPNESS, 1)
        sample = self.distribution(self.still).whole.take(slice(None, None, stride))
        shares = np.sqrt(replace(sample, exposure=None).variance()) / sample.mu
        return float(np.min(shares, initial=1.0, where=shares > 1e-6))

    def moved_eta(self, k: int, move: float) -> Any:
        """Return η of predictor number k, after this move."""
        return self.etas[k] + move * self.steps[k] if move else self.etas[k]

    def moved_value(self, k: int, move: float) -> Any:
        """Return the parameter that predictor number k gives after this move. It is worked out once."""
        if (k, move) not in self._values:
            self._values[k, move] = self._other_parameter(k, move) if k else self._mu(move)
        return self._values[k, move]

    def _mu(self, move: float) -> Array:
        """It is NaN throughout if some row has no valid mean."""
        link = self.glm.mean.link
        mu = mean_of(link, self.moved_eta(0, move)) if move or 0 in self.shifts else self.glm.mu(self.rows)
        eta_is_valid = link.eta_range == REAL or holds_all(link.eta_range, self.moved_eta(0, move))
        return mu if eta_is_valid and holds_all(self.glm.spec.family.mu_range, mu) else mu * np.nan

    def _other_parameter(self, k: int, move: float) -> Any:
        predictor = self.glm.predictors[k]
        if move or k in self.shifts:
            return predictor.link.inverse(self.moved_eta(k, move))
        return predictor.values(self.rows.block)

    def distribution(self, move: Array) -> GlmDistribution:
        """Return the rows' distribution after this move."""
        mu, *others = map(self.moved_value, range(move.size), move.tolist())
        parameters = {**self.glm.parameters, **dict(zip(self.glm.others, others, strict=True))}
        return self.glm.distribution_at(self.rows, mu, parameters, lambda: self.moved_eta(0, move[0]))
