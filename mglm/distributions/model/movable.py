"""A GLM on particular rows, whose predictors can be moved a little. Derivatives by differences are made from that."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.interval import POSITIVE, REAL, contains_all
from mglm.base.link import mean_of
from mglm.design.products import Pieces
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import eta_difference_scale
from mglm.numerics import Array

# The smallest coefficient of variation is looked for among about so many rows.
_N_ROWS_FOR_VARIATION = 200
# A smaller coefficient of variation is ignored, since a step in proportion to it would be lost in rounding.
_MIN_VARIATION = 1e-6


class MovableGlm:
    """A GLM on particular rows, whose linear predictors can be moved a little for finite differences.

    Predictors are numbered by k: zero is that of μ, and the family's other free parameters follow. A *move* has a
    number for each predictor, which says by how many `steps` its η changes.

    Attributes:
        glm: The GLM, with the parameters from which moves start.
        rows: The rows.
        relative_step: The relative size of one step.
        shifts: Amounts that are added to each row's η before any move, by the number of the predictor.
        zero_move: The move that changes nothing: a zero for each predictor.
    """

    def __init__(
        self, glm: Glm, rows: GlmRows, relative_step: float = 1e-4, shifts: Mapping[int, Array] | None = None
    ) -> None:
        """Prepare for finite differences of relative size `relative_step` on these rows.

        Any `shifts` are first added to each row's η. Their keys are the numbers of the predictors.
        """
        self.glm = glm
        self.rows = rows
        self.relative_step = relative_step
        self.shifts = {} if shifts is None else shifts
        self.zero_move = np.zeros(len(glm.predictors))
        self._moved_values: dict[tuple[int, float], Any] = {}

    @cached_property
    def pieces(self) -> list[Pieces]:
        """Return each predictor's design on the rows, in the compact form of keys and numeric columns."""
        return [predictor.pieces(self.rows.block) for predictor in self.glm.predictors]

    @cached_property
    def etas(self) -> list[Any]:
        """Return each predictor's η before any move, but with its shift. That of a constant may be one number."""
        etas: list[Any] = [self.glm.eta(self.rows)]
        etas += [predictor.eta(self.rows.block) for predictor in self.glm.other_predictors.values()]
        return [eta + self.shifts[k] if k in self.shifts else eta for k, eta in enumerate(etas)]

    @cached_property
    def steps(self) -> list[Any]:
        """Return, for each predictor, the change in η that a move of 1 makes: the step of a finite difference.

        It is `relative_step` for a parameter besides μ. For μ, that is multiplied by a change of η that moves μ
        appreciably, which may differ between rows. The step is smaller still if the distribution is narrow beside its
        mean.
        """
        glm = self.glm
        eta_scale = eta_difference_scale(glm.spec.family, glm.spec.link, self.etas[0], glm.response_scale)
        mu_step = self.relative_step * (eta_scale * self._min_coefficient_of_variation())
        other_steps = [self.relative_step for _ in glm.other_predictors]
        return [mu_step, *other_steps]

    def _min_coefficient_of_variation(self) -> float:
        """Return the smallest ratio of a standard deviation to μ on an even sample of the rows, but at most 1.

        The likelihood changes over a relative distance of about that ratio, so a step in μ must be small beside it.
        Ratios of at most 1e-6 are ignored. The result is 1 unless the family has a variance function and a μ that is
        positive.
        """
        family = self.glm.spec.family
        if not traits(family).has_variance or family.mu_range != POSITIVE:
            return 1.0

        stride = max(self.rows.block.n_rows // _N_ROWS_FOR_VARIATION, 1)
        sample = self.distribution(self.zero_move).untruncated.take(slice(None, None, stride))
        # Without the exposure, the variance is on the scale of μ.
        variation = np.sqrt(replace(sample, exposure=None).variance()) / sample.mu
        return float(np.min(variation, initial=1.0, where=variation > _MIN_VARIATION))

    def moved_eta(self, k: int, move: float) -> Any:
        """Return the η of predictor number k, after it has been moved by `move` steps of a finite difference."""
        if move == 0:
            return self.etas[k]
        return self.etas[k] + move * self.steps[k]

    def moved_value(self, k: int, move: float) -> Any:
        """Return the parameter that predictor number k gives, after its η has been moved by `move` steps.

        Number zero gives μ. Each result is kept, since the differences for a Hessian use it several times.
        """
        if (k, move) not in self._moved_values:
            if k == 0:
                self._moved_values[k, move] = self._moved_mu(move)
            else:
                self._moved_values[k, move] = self._moved_other_parameter(k, move)
        return self._moved_values[k, move]

    def _moved_mu(self, move: float) -> Array:
        """Return each row's μ, after its η has been shifted, and moved by `move` steps.

        If any row's η or μ is outside its range, every row gets NaN, so that a search rejects these parameters.
        """
        link = self.glm.mean_predictor.link
        is_unchanged = move == 0 and 0 not in self.shifts
        mu = self.glm.mu(self.rows) if is_unchanged else mean_of(link, self.moved_eta(0, move))

        eta_is_valid = link.eta_range == REAL or contains_all(link.eta_range, self.moved_eta(0, move))
        if eta_is_valid and contains_all(self.glm.spec.family.mu_range, mu):
            return mu
        return mu * np.nan

    def _moved_other_parameter(self, k: int, move: float) -> Any:
        """Return the parameter besides μ that predictor number k gives, after its shift and `move` steps in its η."""
        predictor = self.glm.predictors[k]
        is_unchanged = move == 0 and k not in self.shifts
        if is_unchanged:
            return predictor.values(self.rows.block)
        return predictor.link.inverse(self.moved_eta(k, move))

    def distribution(self, move: Array) -> GlmDistribution:
        """Return the rows' distribution after the η of each predictor number k has been moved by `move[k]` steps."""
        mu, *other_values = (self.moved_value(k, n_steps) for k, n_steps in enumerate(move.tolist()))
        parameters = dict(self.glm.parameters)
        parameters.update(zip(self.glm.other_predictors, other_values, strict=True))
        return self.glm.distribution_at(self.rows, mu, parameters, lambda: self.moved_eta(0, move[0]))
