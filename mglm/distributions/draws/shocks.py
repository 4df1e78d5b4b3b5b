"""Uniforms for rows that are tied across: each draw has one state for each key."""

import numpy as np

from mglm.data.block import Block
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.processes import Process
from mglm.numerics import Array
from mglm.numerics.special import normal_cdf


class Shocks:
    """On a block that splits no key."""

    def __init__(self, block: Block, history: History | None = None) -> None:
        self.groups = groups = Groups.of(block)
        self.since, self.known = np.full(groups.firsts.size, np.inf), np.zeros(0, np.intp)
        if history is not None and history.posterior is not None:
            self.known, places, lags = history.find(block.take(groups.firsts))
            self.since[self.known] = lags
            if self.known.size:
                self.quantiles, self.root = history.posterior.take(places).for_draws()

    def uniforms(self, process: Process, rng: np.random.Generator, draws: int) -> Array:
        """(responses, draws × rows)."""
        dim, groups = len(process.within), self.groups
        normals = rng.standard_normal((dim, draws, groups.firsts.size))
        states = process.states(normals)
        if self.known.size:
            correlated = np.einsum("ijk,jdk->ikd", self.root, normals[..., self.known])
            states[..., self.known] = [quantile(x).T for quantile, x in zip(self.quantiles, correlated, strict=True)]
        scores = process.scores(groups, states, self.since, rng.standard_normal((dim, draws, groups.size)))
        return normal_cdf(scores).reshape(dim, -1)
