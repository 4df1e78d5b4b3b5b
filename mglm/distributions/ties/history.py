"""Earlier rows of the same keys, reduced to what they say of each key."""

from dataclasses import dataclass

import numpy as np

from mglm.data.block import Block
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.processes import Process
from mglm.distributions.ties.sensitivity import ScoreGradients, Sensitivity
from mglm.distributions.ties.specification import TIME, Across
from mglm.numerics import Array
from mglm.numerics.curves import Curves


@dataclass(frozen=True, eq=False)
class History:
    """The `posterior` is None if there are no earlier rows.

    The `sensitivity` is there only for intervals and parameter risk.
    `loose_keys` are the keys without their spaces, capitals and leading zeros, which shows a misspelt one.
    `fingerprints` are those of the earlier rows, sorted. They show a row that is scored given itself.
    The `panel` has the earlier rows themselves. It is kept only for draws in which responses are given.
    """

    across: Across
    process: Process
    posterior: StatePosterior | None
    loose_keys: Array
    fingerprints: Array
    sensitivity: Sensitivity | None = None
    panel: Panel | None = None

    def find(self, block: Block) -> tuple[Array, Array, Array]:
        """Return the rows that have a history, the places of their keys, and the time since those keys' last rows."""
        if self.posterior is None:
            return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
        groups = Groups.of(block)
        keys = self.posterior.keys
        places = np.minimum(np.searchsorted(keys, groups.keys), keys.size - 1)
        has_history = keys[places] == groups.keys
        lags = groups.times - self.posterior.times[places]
        if TIME in block.columns:
            fault = f"The history has a row of the same {self.across.key.name!r} at this {self.across.time!r} or later"
            remedy = (
                "A row cannot be priced from its own claims, or from later ones. Keep only earlier rows in history."
            )
            block.refuse(has_history & (lags <= 0), fault, remedy, groups.times)
        return np.flatnonzero(has_history), places[has_history], lags[has_history]

    def score_moves(self, block: Block, change: Array) -> list[Curves]:
        """Return what a change in the parameters does to what the history says, to first order.

        For each response and row, it is the straight line from a normal score under the changed parameters to the score
        that the fitted posterior would draw in its place. Rows without a history keep their scores.
        """
        assert self.sensitivity is not None
        rows, places, lags = block.remember(("history", self), lambda: self.find(block))
        gradients = block.remember(("scores", self), lambda: self.score_gradients(block))
        lines = []
        for place, gradient in enumerate(gradients):
            centres, _ = self.sensitivity.states.of_score(place, places, lags)
            slopes = np.ones((block.size, 1))
            intercepts = np.zeros((block.size, 1))
            slopes[rows, 0] = np.exp(-gradient.log_spread @ change)
            intercepts[rows, 0] = centres - slopes[rows, 0] * (centres + gradient.centre @ change)
            lines.append(Curves.straight(intercepts, slopes))
        return lines

    def score_gradients(self, block: Block) -> list[ScoreGradients]:
        """Return how each response's score moves with the parameters, on those rows that have a history."""
        assert self.sensitivity is not None
        _, places, lags = self.find(block)
        return self.sensitivity.of_scores(places, lags)
