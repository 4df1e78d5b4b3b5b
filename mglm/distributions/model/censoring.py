"""Completes a censored response by its mean beyond the limit, so that it can be set against an uncapped mean.

If the model is right, the completed response has the same mean as the whole loss.
"""

import numpy as np

from mglm.data.block import Block
from mglm.design.products import scatter
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import Rows
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.distributions.univariate.truncated import Truncated
from mglm.numerics import Array


def mean_beyond(distribution: GlmDistribution, limits: Array) -> Array:
    """Return E[Y | Y > limit] for each row. A limit must not be below the row's own point of truncation."""
    return Truncated.above(distribution.whole, limits).mean()


def completed(glm: Glm, rows: Rows) -> Array:
    """Return the responses of the GLM's rows, with E[Y | Y ≥ y] in place of each y that is censored."""
    if glm.spec.role == "occurrence" or rows.censored is None or not rows.censored.any():
        return rows.y
    censored = np.flatnonzero(rows.censored)
    limits = rows.y[censored]
    distribution = glm.distribution(glm.new_rows(rows.block.take(censored)))
    # A lower bound of zero says nothing, even where zero has a mass.
    says_nothing = limits <= glm.spec.family.support.low
    means = np.empty(censored.size)
    if says_nothing.any():
        means[says_nothing] = distribution.take(np.flatnonzero(says_nothing)).mean()
    if (bounded := np.flatnonzero(~says_nothing)).size:
        means[bounded] = mean_beyond(distribution.take(bounded), limits[bounded])
    responses = np.array(rows.y, float)
    responses[censored] = np.fmax(means, limits)
    return responses


def unrecorded(glm: Glm, block: Block) -> Array:
    """Return the mean of what each row's censored response leaves unrecorded. It is zero on the other rows."""
    rows = glm.spec.rows(block)
    return scatter(completed(glm, rows) - rows.y, rows.index, block.size)


def unrecorded_given_history(glm: Glm, block: Block, distribution: GivenHistory) -> Array:
    """Return `unrecorded`, where each row's response has this distribution. The GLM is the main one of its margin."""
    rows = glm.spec.rows(block)
    assert rows.censored is not None
    censored = np.flatnonzero(scatter(rows.censored, rows.index, block.size))
    limits = rows.y[rows.censored]
    of_censored = distribution.take(censored)
    means = np.where(
        limits <= distribution.support.low, of_censored.mean(), of_censored.mean_given_a_claim(above=limits)
    )
    return scatter(np.fmax(means - limits, 0.0), censored, block.size)
