"""The search for a copula that does better in a joint tail which the fitted copula misses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm import registry
from mglm.base.bounds import all_points
from mglm.base.copula import Copula
from mglm.data.block import Block
from mglm.data.source import MemorySource
from mglm.distributions.model.marginal import Marginal
from mglm.errors import MglmError
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structure import fit_copula
from mglm.findings import record_warnings

# The families that are tried. Between them they have dependence in neither tail, in both, and in each alone.
_FAMILIES = (
    "gaussian",
    "student",
    "frank",
    "gumbel",
    "gumbel(rotation=180)",
    "clayton",
    "clayton(rotation=180)",
    "joe",
    "joe(rotation=180)",
)
# For two responses, so are the rotations that have negative dependence, if that is what the pair has.
_NEGATIVE_FAMILIES = tuple(
    f"{family}(rotation={rotation})" for family in ("gumbel", "clayton") for rotation in (90, 270)
)


class Alternative(NamedTuple):
    """A fitted `copula`, with its `name` as a user would ask for it, and what it adds to the `aic` of its rows."""

    name: str
    copula: Copula
    aic: float


def uniforms_of(marginals: Sequence[Marginal], block: Block) -> PseudoObservations:
    """Return the uniforms of some responses on a block of rows, which may be weighted, for copulas to be fitted to."""
    sides = tuple(marginal.side(block) for marginal in marginals)
    return PseudoObservations(
        source=MemorySource([UniformBlock(sides, block.repeat_counts)]),
        names=tuple(marginal.name for marginal in marginals),
        n_obs=block.n_rows_with_repeats,
        n_rows=block.n_rows,
        all_points=all_points(sides),
    )


def fitted_alternatives(observations: PseudoObservations) -> list[Alternative]:
    """Return the fits of the usual families, with the lowest AIC first. One that fails is left out."""
    alternatives = _fits_of(_FAMILIES, observations)
    if observations.dim == 2 and any(np.any(each.copula.kendall_tau() < 0) for each in alternatives):
        alternatives += _fits_of(_NEGATIVE_FAMILIES, observations)
    return sorted(alternatives, key=lambda alternative: alternative.aic)


def fitted_factor_copula(observations: PseudoObservations) -> list[Alternative]:
    """Return the fit of one factor, with links of the usual families, in a list. The list is empty if the fit fails."""
    return _fits_of(["factor"], observations)


def _fits_of(names: Sequence[str], observations: PseudoObservations) -> list[Alternative]:
    """Return the fits of the named copulas that have a finite likelihood. Their warnings are not the user's concern."""
    alternatives = []
    for name in names:
        try:
            with record_warnings():
                estimate = fit_copula(registry.copula(name), observations)
        except MglmError:
            continue
        if np.isfinite(estimate.loglik):
            alternatives.append(Alternative(name, estimate.copula, estimate.aic))
    return alternatives
