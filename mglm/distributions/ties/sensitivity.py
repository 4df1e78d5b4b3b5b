"""How what a history says of each key moves with the model's parameters. Intervals given a history need that.

The state of a key is taken to be normal here, with the moments that expectation propagation gives it. A row's score
has a cavity distribution, given all other rows, and a tilted one, given its own interval too. If b is the regression of
the state on that score, the state's mean moves b times as far as the tilted mean, and its variance b² times as far as
the tilted variance. The cavities are held fixed, which is right to first order in the means, and nearly so otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.panel import Panel
from mglm.distributions.ties.processes import Process
from mglm.distributions.ties.propagation import LEAST_INFORMATION, Propagated, propagated
from mglm.numerics import Array
from mglm.numerics.truncated import TruncatedNormal

# The step of a difference in a margin's predictor.
_STEP = 1e-4
# That in a parameter of the dependence, on the whole line. It is long, since the propagation has only four digits.
_LONG_STEP = 0.05
# A difference magnifies what a propagation leaves undone, so it runs for longer than it does for a posterior.
_SETTLED = 3e-4


class ScoreGradients(NamedTuple):
    """The gradients of the mean of each row's normal score, and of the log of its standard deviation."""

    centre: Any
    log_spread: Any


class _States(NamedTuple):
    """The `means` and `variances` of the states under one process, as (responses, keys)."""

    process: Process
    means: Array
    variances: Array

    @classmethod
    def of(cls, process: Process, propagation: Propagated) -> "_States":
        return cls(process, propagation.smoothed.mean, np.einsum("jjk->jk", propagation.smoothed.covariance))

    @classmethod
    def joined(cls, parts: Sequence["_States"]) -> "_States":
        return cls(parts[0].process, np.hstack([p.means for p in parts]), np.hstack([p.variances for p in parts]))

    def of_score(self, place: int, keys: Array, lags: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of a response's score, in a row that comes `lags` after each key's last."""
        carried = self.process.carried(lags)
        explained = self.process.of_state[place, place] - self.variances[place, keys]
        return carried * self.means[place, keys], 1 - carried**2 * explained


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Of the states of some keys, in the order of their posterior.

    For each response, `of_means` and `of_variances` are sparse (keys, parameters) gradients by the margins' parameters.
    For each parameter of the dependence, `ahead` and `behind` have the states after a step either way.
    """

    states: _States
    of_means: list[Any]
    of_variances: list[Any]
    ahead: list[_States]
    behind: list[_States]

    @classmethod
    def of(cls, stack: Stack, block: Block, panel: Panel) -> "Sensitivity":
        """From a block of the history that splits no key, and its panel."""

        def states_at(moved: Stack) -> _States:
            process = moved.process()
            return _States.of(process, propagated(process, panel.groups, *panel.ends, _SETTLED))

        propagation = propagated(stack.process(), panel.groups, *panel.ends, _SETTLED)
        of_means, of_variances = _by_margins(stack, block, panel, propagation)
        steps = [_LONG_STEP * (np.arange(stack.vector.size) == i) for i in range(stack.margins_size, stack.vector.size)]
        ahead = [states_at(stack.at(stack.vector + step)) for step in steps]
        behind = [states_at(stack.at(stack.vector - step)) for step in steps]
        return cls(_States.of(stack.process(), propagation), of_means, of_variances, ahead, behind)

    @classmethod
    def joined(cls, parts: Sequence["Sensitivity"]) -> "Sensitivity":
        return cls(
            _States.joined([part.states for part in parts]),
            [sparse.vstack(same, format="csr") for same in zip(*(part.of_means for part in parts), strict=True)],
            [sparse.vstack(same, format="csr") for same in zip(*(part.of_variances for part in parts), strict=True)],
            [_States.joined(same) for same in zip(*(part.ahead for part in parts), strict=True)],
            [_States.joined(same) for same in zip(*(part.behind for part in parts), strict=True)],
        )

    def of_scores(self, keys: Array, lags: Array) -> list[ScoreGradients]:
        """Return the gradients of each response's score, in rows that come `lags` after the last rows of these keys."""
        carried = self.states.process.carried(lags)[:, None]
        gradients = []
        for place, (of_mean, of_variance) in enumerate(zip(self.of_means, self.of_variances, strict=True)):
            # (the mean and the variance, rows, the parameters of the dependence)
            by_dependence = np.zeros((2, keys.size, len(self.ahead)))
            for number, (ahead, behind) in enumerate(zip(self.ahead, self.behind, strict=True)):
                change = np.subtract(ahead.of_score(place, keys, lags), behind.of_score(place, keys, lags))
                by_dependence[..., number] = change / (2 * _LONG_STEP)
            centre = sparse.hstack([of_mean[keys] * carried, sparse.csr_array(by_dependence[0])], format="csr")
            variance = sparse.hstack([of_variance[keys] * carried**2, sparse.csr_array(by_dependence[1])], format="csr")
            _, variances = self.states.of_score(place, keys, lags)
            gradients.append(ScoreGradients(centre, sparse.csr_array(variance * (0.5 / variances)[:, None])))
        return gradients


def _by_margins(stack: Stack, block: Block, panel: Panel, propagation: Propagated) -> tuple[list[Any], list[Any]]:
    """Return the gradients of each response's states by the margins' parameters: of their means, and variances."""
    groups = panel.groups
    by_key = sparse.csr_array((groups.count, (groups.index, np.arange(groups.size))))
    cavity_means, cavity_scales = propagation.cavity
    # b, as (the state's response, the score's response, rows). A gain is the derivative of the state's mean by a
    # row's reading, and equals b times that row's information, which is 1 − tilted variance / cavity variance.
    regressions = propagation.smoothed.gains / np.clip(propagation.tilted().information, LEAST_INFORMATION, 1)

    def tilted_moments(place: int, side: Bounds) -> Array:
        (low,), (high,) = Panel(groups, [side]).ends
        mean = cavity_means[place]
        scale = cavity_scales[place]
        standard = TruncatedNormal.of((low - mean) / scale, (high - mean) / scale)
        return np.array([scale * standard.mean, scale**2 * (1 - standard.information)])

    of_means: list[list[Any]] = [[] for _ in stack.joined]
    of_variances: list[list[Any]] = [[] for _ in stack.joined]
    for margin, marginal in enumerate(stack.marginals):
        if margin not in stack.joined:
            for parts in (*of_means, *of_variances):
                parts.append(sparse.csr_array((groups.firsts.size, marginal.vector.size)))
            continue
        place = stack.joined.index(margin)
        for ahead, behind, matrix in marginal.moved_sides(block, _STEP):
            mean_change, variance_change = tilted_moments(place, ahead) - tilted_moments(place, behind)
            for state, regression in enumerate(regressions[:, place]):
                of_means[state].append(by_key @ (matrix * (regression * mean_change)[:, None]))
                of_variances[state].append(by_key @ (matrix * (regression**2 * variance_change)[:, None]))
    return (
        [sparse.hstack(parts, format="csr") for parts in of_means],
        [sparse.hstack(parts, format="csr") for parts in of_variances],
    )
