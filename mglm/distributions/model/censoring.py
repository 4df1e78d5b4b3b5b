"""Completes a censored response by its mean beyond the limit, so that it can be set against an uncapped mean.

If the model is right, the completed response has the same mean as the whole loss.
"""

import numpy as np

from mglm.data.block import Block
from mglm.design.products import scatter_rows
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.distributions.univariate.truncated import Truncated
from mglm.numerics import Array


def mean_beyond(distribution: GlmDistribution, limits: Array) -> Array:
    """Return E[Y | Y > limit] for each row. If a row is truncated, its limit must not be below its threshold."""
    return Truncated.above(distribution.untruncated, limits).mean()


def completed_responses(glm: Glm, rows: GlmRows) -> Array:
    """Return the responses of the GLM's rows, with the GLM's E[Y | Y ≥ y] in place of each y that is censored.

    The occurrence of a claim is never censored, so the GLM of an occurrence keeps its responses.
    """
    if glm.spec.role == "occurrence" or rows.censored is None or not rows.censored.any():
        return rows.y

    censored_rows = np.flatnonzero(rows.censored)
    limits = rows.y[censored_rows]
    distribution = glm.distribution(glm.new_rows(rows.block.take(censored_rows)))

    # A lower bound of zero says nothing, even where zero is an atom. Such a row gets its unconditional mean.
    means = np.empty(censored_rows.size)
    is_uninformative = limits <= glm.spec.family.support.low
    if is_uninformative.any():
        means[is_uninformative] = distribution.take(np.flatnonzero(is_uninformative)).mean()
    informative = np.flatnonzero(~is_uninformative)
    if informative.size:
        means[informative] = mean_beyond(distribution.take(informative), limits[informative])

    responses = np.array(rows.y, float)
    responses[censored_rows] = np.fmax(means, limits)
    return responses


def mean_unrecorded(glm: Glm, block: Block) -> Array:
    """Return the expected loss that censoring leaves unrecorded, for each row of the block.

    It is the GLM's mean excess E[Y | Y ≥ y] − y on a row that is censored at y, and zero on the other rows.
    """
    rows = glm.spec.informative_rows(block)
    mean_excess = completed_responses(glm, rows) - rows.y
    return scatter_rows(mean_excess, rows.index, block.n_rows)


def mean_unrecorded_given_history(glm: Glm, block: Block, distribution: GivenHistory) -> Array:
    """Return the expected loss that censoring leaves unrecorded, for each row of the block, given the row's history.

    It is E[Y | Y ≥ y, history] − y on a row that is censored at y, and zero on the other rows.

    Args:
        glm: The main GLM of the margin. It says which rows are censored.
        block: The rows, with their responses.
        distribution: The response's distribution given the history, on all the rows of the block.
    """
    rows = glm.spec.informative_rows(block)
    assert rows.censored is not None
    censored_rows = np.flatnonzero(scatter_rows(rows.censored, rows.index, block.n_rows))
    limits = rows.y[rows.censored]
    censored_distribution = distribution.take(censored_rows)

    # A lower bound of zero says nothing, so such a row gets its unconditional mean.
    is_uninformative = limits <= distribution.support.low
    unconditional_means = censored_distribution.mean()
    means_beyond_limit = censored_distribution.mean_given_a_claim(above=limits)
    means = np.where(is_uninformative, unconditional_means, means_beyond_limit)

    mean_excess = np.fmax(means - limits, 0.0)
    return scatter_rows(mean_excess, censored_rows, block.n_rows)
