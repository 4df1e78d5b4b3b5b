"""Inference for margins: fits each candidate copula with the margins held fixed, and keeps the lowest AIC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations

import numpy as np

from mglm import registry
from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import labels_of, values_of
from mglm.data.block import Block
from mglm.distributions.model.marginal import Marginal
from mglm.errors import MglmError, counted, listing
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.formula import Regression
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structure import estimate_of
from mglm.estimation.margins.fitting import FittedGlms
from mglm.findings import Examples, Finding, Kind, of_kind
from mglm.numerics import Array
from mglm.system.progress import progress, watched

_NO_FAILURE = Examples("")


@dataclass(frozen=True)
class Candidate:
    copula: str
    estimate: CopulaEstimate | None
    failure: Examples = _NO_FAILURE


def usual_candidates(dim: int) -> list[Copula]:
    """What "auto" tries."""
    rotations = ("", "(rotation=180)", "(rotation=90)", "(rotation=270)")[: 4 if dim == 2 else 2]
    turned = [name + rotation for name in ("clayton", "gumbel", "joe") for rotation in rotations]
    names = ["independence", "gaussian", "student", "frank", *turned, *["vine"] * (dim > 2)]
    return [registry.copula(name) for name in names]


def observe(marginals: Sequence[Marginal], block: Block) -> UniformBlock:
    return UniformBlock(tuple(marginal.side(block) for marginal in marginals), block.count)


def pseudo_observations(marginals: Sequence[Marginal], fitted: FittedGlms) -> PseudoObservations:
    data, names = fitted.data, tuple(marginal.name for marginal in marginals)
    for marginal in marginals:
        if not np.isfinite(fitted.fits[marginal.main.spec].loglik):
            raise MglmError(
                f"Margin {marginal.name!r}: the response is constant, or its formula fits it exactly, so nothing is "
                "left for a copula to join. Remove that margin."
            )
    points = all(_is_continuous(marginal, fitted) for marginal in marginals)
    observations = PseudoObservations(
        data.source.map(partial(observe, marginals)), names, fitted.n_obs, data.size, points
    )
    if data.sample is None:
        return observations
    weight = fitted.n_obs / data.sample.reduce(lambda block: block.total)
    return replace(
        observations, sample=replace(observations, source=data.sample.map(partial(observe, marginals)), weight=weight)
    )


def _is_continuous(marginal: Marginal, fitted: FittedGlms) -> bool:
    spec = marginal.main.spec
    return spec.is_continuous and fitted.fits[spec].n_obs == fitted.n_obs


def check_responses(marginals: Sequence[Marginal], fitted: FittedGlms) -> None:
    """Refuses a constant response, and two that are the same but for their units."""
    data, pairs = fitted.data, list(combinations(range(len(marginals)), 2))
    keys = [marginal.main.spec.response.key for marginal in marginals]

    def extremes(block: Block) -> list[Array]:
        y = [np.asarray(block.columns[key]) for key in keys]
        series = chain(y, (y[i] / y[j] for i, j in pairs))
        return [np.array([[np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf)] for x in series])]

    for source in (data.sample, data.source):
        if source is not None:
            found = np.array(source.reduce(extremes))
            low, high = found[..., 0].min(axis=0), found[..., 1].max(axis=0)
            is_flat = np.isfinite(high - low) & (high - low <= 1e-12 * np.abs(high))
            # A ratio of zero says only that one response is zero wherever the other is observed.
            is_flat[len(keys) :] &= high[len(keys) :] != 0
            flat = np.flatnonzero(is_flat)
            if not flat.size:
                return
    if flat[0] < len(keys):
        raise MglmError(
            f"Margin {marginals[flat[0]].name!r}: the response is constant, so it has no dependence. Remove it."
        )
    names = listing(marginals[i].name for i in pairs[flat[0] - len(keys)])
    raise MglmError(f"The responses {names} are identical, or differ only in their units. Keep one of them.")


def choose(
    copulas: Sequence[Copula], observations: PseudoObservations, regression: Regression | None
) -> list[Candidate]:
    """Best first. With several candidates, one that fails is kept, last, with its reason."""
    candidates = []
    for copula in progress(copulas, "copula"):
        try:
            candidates.append(Candidate(str(copula), _estimate(copula, observations, regression)))
        except Exception as error:
            if len(copulas) == 1:
                raise
            candidates.append(Candidate(str(copula), None, _reason(error)))
    candidates.sort(key=lambda candidate: np.inf if candidate.estimate is None else candidate.estimate.aic)
    if candidates[0].estimate is None:
        reasons = " ".join(f"{candidate.copula}: {candidate.failure.words}" for candidate in candidates)
        raise MglmError(f"No copula could be fitted. {reasons}")
    return candidates


def _reason(error: Exception) -> Examples:
    """Another library's message may quote any value, so files get only the name of its error."""
    if isinstance(error, MglmError):
        return Examples(str(error), instead=error.text)
    return Examples(f"{type(error).__name__}: {error}", instead=type(error).__name__)


def doubts(candidates: Sequence[Candidate]) -> list[Finding]:
    """The losers that might have won, had their fits succeeded."""
    findings = []
    for candidate in candidates[1:]:
        if candidate.estimate is None:
            text = f"The candidate {candidate.copula} could not be fitted, so the choice is among the others only."
            findings.append(Finding.of(Kind.FAILED_CANDIDATE, text, " Correct it or leave it out. ", candidate.failure))
        elif of_kind(candidate.estimate.findings, Kind.NOT_CONVERGED):
            text = f"The candidate {candidate.copula} did not converge, so it may fit better than its AIC says."
            findings.append(Finding(Kind.FAILED_CANDIDATE, f"{text} Fix some of its parameters, or leave it out."))
    return findings


def _estimate(copula: Copula, observations: PseudoObservations, regression: Regression | None) -> CopulaEstimate:
    check_dim(copula, observations.dim)
    with watched(copula.name):
        estimate = estimate_of(copula, observations)
        estimate = estimate if regression is None else regression(estimate)
    if not np.isfinite(estimate.loglik):
        raise MglmError(f"The copula {copula} gives some rows no likelihood. Try another copula, or other parameters.")
    if estimate.held and not of_kind(estimate.findings, Kind.UNDETERMINED):
        estimate.findings.append(Finding(Kind.BOUNDARY, _boundary_warning(estimate, observations)))
    return estimate


def _boundary_warning(estimate: CopulaEstimate, observations: PseudoObservations) -> str:
    copula, dim = estimate.copula, observations.dim
    labels, values = labels_of(copula, observations.names), values_of(copula, dim)
    ends = listing((f"{labels[i]} = {values[i]:.4g}" for i in estimate.held), quote=False)
    if estimate.loglik < 0.01:
        instead = "rotation=90, rotation=270 or 'frank'" if dim == 2 else "'gaussian' or 'vine'"
        remedy = (
            f"That is independence: the dependence may be negative or absent. For negative dependence try {instead}."
        )
    else:
        remedy = "A simpler copula may fit as well, or another may fit better."
    return f"The {copula.name} copula ended on the boundary of its range ({ends}), and has no error there. {remedy}"


def _moved(block: UniformBlock) -> Array:
    return np.array(
        [side.moved().size if block.count is None else block.count[side.moved()].sum() for side in block.sides]
    )


def moved_rows(observations: PseudoObservations) -> list[str]:
    """Says how many rows of each margin lay beyond the reach of the copula's uniforms."""
    if observations.cells is not None and observations.cells.none_was_moved:
        return []
    counts = observations.source.reduce(_moved)
    return [
        f"{name} has {counted(count, 'row')} beyond the 1e-10 tail of its family, moved in for the copula. "
        "That is a sign of too light a tail."
        for name, count in zip(observations.names, counts, strict=True)
        if count
    ]
