"""A family's other parameters by maximum likelihood, given the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite

import numpy as np

from mglm.base.interval import from_free, to_free
from mglm.data.block import Block
from mglm.data.reductions import sample_rows
from mglm.data.source import Memory, Source
from mglm.engine.search import Objective, maximise
from mglm.errors import MglmError
from mglm.margins.distribution import Distribution, likelihood_weights
from mglm.margins.glm import Glm
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


@dataclass(frozen=True, eq=False)
class Data:
    """Prepared blocks, and how many rows they hold before repeats. `glimpse` is a part of them, if they are many."""

    source: Source[Block]
    size: int
    glimpse: Block | None = None

    @cached_property
    def sample(self) -> Source[Block] | None:
        """A few rows on which searches find their way, before one or two passes over all."""
        block = sample_rows(self.source, self.size, max(16_000, int(16 * self.size**0.5)))
        return None if block is None else Memory([block])

    @cached_property
    def folds(self) -> Source[Block] | None:
        """A larger sample, dealt into blocks that are alike, so that they show how far an average of it can be off."""
        block = sample_rows(self.source, self.size, int(np.clip(self.size / 10, 64_000, 250_000)))
        return (
            None
            if block is None
            else Memory([block.take(np.arange(k, block.size, 8)) for k in range(8)], self.source.threads)
        )


def loglik(glm: Glm, block: Block, candidates: Sequence[dict[str, float]] = ({},)) -> Array:
    """The block's log-likelihood under each set of changes to the parameters."""
    rows, family = glm.spec.rows(block), glm.spec.family
    weights = likelihood_weights(family, rows)
    if not any(candidates):
        return np.array([weighted_sum(glm.law(rows).loglik(rows.y, rows.censored), weights)])
    mu = glm.mu(rows)
    laws = (Distribution.of(family, mu, {**glm.parameters, **changes}, rows) for changes in candidates)
    return np.array([weighted_sum(law.loglik(rows.y, rows.censored), weights) for law in laws])


def fit_parameters(glm: Glm, data: Data, n_obs: float) -> tuple[Glm, float]:
    """The GLM with its estimated parameters at their maximum, and the log-likelihood there."""
    names, ranges = glm.estimated, glm.spec.family.parameters
    if not names:
        return glm, float(data.source.reduce(lambda block: loglik(glm, block))[0])

    def values(z: Array) -> dict[str, float]:
        return {name: float(from_free(ranges[name], x)) for name, x in zip(names, z, strict=True)}

    def on(source: Source[Block], scale: float = 1.0) -> Objective:
        return lambda points: scale * source.reduce(lambda block: loglik(glm, block, [values(z) for z in points]))

    usual = glm.spec.family.start()
    start = np.array([to_free(ranges[n], usual[n] if n in glm.held else glm.parameters[n]) for n in names])
    bounded = np.array([isfinite(ranges[name].low) and isfinite(ranges[name].high) for name in names])
    low, high = np.where(bounded, -7, start - 20), np.where(bounded, 7, start + 20)
    rough = None
    if data.sample is not None and (sampled := data.sample.reduce(lambda b: glm.spec.rows(b).block.total)) > 500:
        rough = on(data.sample, n_obs / sampled)
    best = maximise(on(data.source), start, low, high, rough)
    if not best.converged:
        raise MglmError(
            f"The search for the {' and '.join(names)} of {glm.spec.family.name} did not converge. Fix a parameter "
            f"in the family's name, as in {glm.spec.family.name}({names[0]}=…), or try another family."
        )
    found, held = values(best.x), []
    for name, x, least, most in zip(names, best.x, low, high, strict=True):
        if x <= least or x >= most:
            end = ranges[name].low if x <= least else ranges[name].high
            found[name] = float(end) if ranges[name].contains(end) else found[name]
            held.append(name)
    return replace(glm, parameters={**glm.parameters, **found}, held=tuple(held)), best.value
