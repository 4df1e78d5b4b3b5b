"""Inference for margins: fits each candidate copula with the margins held fixed, and keeps the lowest AIC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mglm import registry
from mglm.base.bounds import Box
from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import labels_of, values_of
from mglm.copulas.vines.vine import MAX_VINE_RESPONSES
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.copulas import is_factor
from mglm.distributions.model.marginal import Marginal
from mglm.errors import MglmError, counted, listing
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.formula import CopulaRegression
from mglm.estimation.dependence.installed import installed_candidates
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structure import fit_copula
from mglm.estimation.dependence.structures.pair_support import MIN_ROWS_FOR_ESTIMATE
from mglm.estimation.margins.fitting import FittedGlms
from mglm.findings import Examples, Finding, FindingKind, findings_of_kind
from mglm.numerics import Array
from mglm.system.progress import progress, progress_stage

_NO_FAILURE = Examples("")
# A series is constant, to rounding, if its range is at most this share of its size.
_CONSTANT_TOLERANCE = 1e-12
# A ratio of two responses is first looked at on so many rows of a block.
_N_FIRST_ROWS = 256
# Independence has a copula log-likelihood of zero. A fit on a bound that gains less than this is called independence.
_INDEPENDENCE_LOGLIK = 0.01
_MIN_RESPONSES_FOR_AUTO_FACTOR = 4


@dataclass(frozen=True)
class Candidate:
    """One copula that was tried.

    Attributes:
        copula: The copula's name, as it was asked for.
        estimate: Its fit, or None if the fit failed.
        failure: Why the fit failed, in one wording for the screen and one for files.
    """

    copula: str
    estimate: CopulaEstimate | None
    failure: Examples = _NO_FAILURE


def auto_candidates(dim: int) -> list[Copula]:
    """Return the copulas that copula="auto" tries for `dim` responses.

    Rotations by 90° and 270° exist only for two responses. A vine needs at least three, and has a limit. A factor
    copula is simpler than a matrix only from four on. The copulas of plugins come last, so that a built-in wins a tie.
    """
    rotations = ["", "(rotation=180)"]
    if dim == 2:
        rotations += ["(rotation=90)", "(rotation=270)"]

    names = ["independence", "gaussian", "student", "frank"]
    names += [family + rotation for family in ("clayton", "gumbel", "joe") for rotation in rotations]
    if 2 < dim <= MAX_VINE_RESPONSES:
        names.append("vine")
    if dim >= _MIN_RESPONSES_FOR_AUTO_FACTOR:
        names.append("factor")
    return [registry.copula(name) for name in names] + installed_candidates(dim)


def _uniforms_of_block(box_of_block: Callable[[Block], Box], block: Block) -> UniformBlock:
    """Return the bounds of the responses' uniforms on one block, with how often each row is repeated."""
    return UniformBlock(tuple(box_of_block(block)), block.repeat_counts)


def pseudo_observations(marginals: Sequence[Marginal], fitted_glms: FittedGlms) -> PseudoObservations:
    """Return the data that a copula is fitted to: the bounds of each response's uniform under its fitted margin.

    If the rows in `fitted_glms` come with a subsample, so does the result. It refuses a margin that fits its response
    exactly, which shows as a log-likelihood that is not finite.
    """
    for marginal in marginals:
        if not np.isfinite(fitted_glms.fits[marginal.main_glm.spec].loglik):
            raise MglmError(
                f"Margin {marginal.name!r}: the response is constant, or its formula fits it exactly, so nothing is "
                "left for a copula to join. Remove that margin."
            )

    data = fitted_glms.data
    to_uniforms = partial(_uniforms_of_block, partial(fitted_glms.box_of, marginals))
    observations = PseudoObservations(
        source=data.source.map(to_uniforms),
        names=tuple(marginal.name for marginal in marginals),
        n_obs=fitted_glms.n_obs,
        n_rows=data.n_rows,
        all_points=all(_is_continuous_and_complete(marginal, fitted_glms) for marginal in marginals),
    )
    if data.search_sample is None:
        return observations

    sample_weight = fitted_glms.n_obs / data.search_sample.reduce(lambda block: block.n_rows_with_repeats)
    sample = replace(observations, source=data.search_sample.map(to_uniforms), weight=sample_weight)
    return replace(observations, sample=sample)


def _is_continuous_and_complete(marginal: Marginal, fitted_glms: FittedGlms) -> bool:
    """Return whether the response is continuous and observed in every row, so that each uniform is a single point."""
    spec = marginal.main_glm.spec
    return spec.is_continuous and fitted_glms.fits[spec].n_obs == fitted_glms.n_obs


def check_responses(marginals: Sequence[Marginal], fitted_glms: FittedGlms) -> None:
    """Refuse a constant response, and two responses with a constant ratio, which differ only in their units."""
    data = fitted_glms.data
    keys = [marginal.main_glm.spec.response.key for marginal in marginals]
    # Whatever varies in the subsample varies in all rows, so the full pass is seldom needed.
    if data.search_sample is not None and not _constant_series(keys, data.search_sample).size:
        return
    constant_series = _constant_series(keys, data.source)
    if not constant_series.size:
        return

    # The series are the responses, and then the ratio of each pair.
    first_constant = constant_series[0]
    if first_constant < len(marginals):
        name = marginals[first_constant].name
        raise MglmError(f"Margin {name!r}: the response is constant, so it has no dependence. Remove it.")
    pair = list(combinations(marginals, 2))[first_constant - len(marginals)]
    names = listing(marginal.name for marginal in pair)
    raise MglmError(f"The responses {names} are identical, or differ only in their units. Keep one of them.")


def _constant_series(keys: Sequence[str], source: Source[Block]) -> Array:
    """Return the positions of the series that are constant, to rounding, over the rows of `source`.

    The series are the responses in the columns `keys`, followed by the ratio of each pair of them.
    """
    by_block = source.reduce(partial(_summary_of_series, keys))
    low = np.min([summary.low for summary in by_block], axis=0)
    high = np.max([summary.high for summary in by_block], axis=0)
    is_constant = np.isfinite(high - low) & (high - low <= _CONSTANT_TOLERANCE * np.abs(high))

    # A ratio of zero says only that one response is zero wherever the other is observed.
    ratios = slice(len(keys), None)
    is_constant[ratios] &= high[ratios] != 0
    # Two responses that are seldom observed together may have one ratio by chance, as they must on a single row.
    n_values = np.sum([summary.n_values for summary in by_block], axis=0)
    is_ever_missing = np.any([summary.is_ever_missing for summary in by_block], axis=0)
    is_constant[ratios] &= (n_values[ratios] >= MIN_ROWS_FOR_ESTIMATE) | ~is_ever_missing
    return np.flatnonzero(is_constant)


class _SeriesSummary(NamedTuple):
    """A block's summary of each response, and then of the ratio of each pair of responses.

    Attributes:
        low: The least value of each series.
        high: Its greatest value.
        n_values: The number of its values that are not NaN.
        is_ever_missing: For each pair alone, whether some row has one of its responses and lacks the other.
    """

    low: Array
    high: Array
    n_values: Array
    is_ever_missing: Array


def _summary_of_series(keys: Sequence[str], block: Block) -> list[_SeriesSummary]:
    """Return one block's range of each response, and then of the ratio of each pair of responses.

    `keys` name the responses' columns, and NaNs are skipped. The summary comes in a list of one, so that a pass joins
    the blocks' summaries and does not add them.
    """
    responses = np.array([np.asarray(block.columns[key]) for key in keys], dtype=float)
    low = [np.fmin.reduce(responses, axis=1, initial=np.inf)]
    high = [np.fmax.reduce(responses, axis=1, initial=-np.inf)]
    is_missing = np.isnan(responses)
    n_values = [block.n_rows - is_missing.sum(axis=1)]
    is_ever_missing = [np.zeros(0, bool)]
    for first in range(len(keys) - 1):
        seconds = np.arange(first + 1, len(keys))
        # Most ratios vary within the first rows, and are then known not to be constant.
        summary = _summary_of_ratios(responses[first, :_N_FIRST_ROWS], responses[seconds, :_N_FIRST_ROWS])
        spread = summary.high - summary.low
        in_doubt = np.flatnonzero(~((spread > _CONSTANT_TOLERANCE * np.abs(summary.high)) | (spread == np.inf)))
        on_all_rows = _summary_of_ratios(responses[first], responses[seconds[in_doubt]])
        for whole, of_first_rows, of_all_rows in zip(
            (low, high, n_values, is_ever_missing), summary, on_all_rows, strict=True
        ):
            of_first_rows[in_doubt] = of_all_rows
            whole.append(of_first_rows)
    return [_SeriesSummary(*map(np.concatenate, (low, high, n_values, is_ever_missing)))]


def _summary_of_ratios(first: Array, seconds: Array) -> _SeriesSummary:
    """Return the summary of the ratio of one response to each of some others, which are (responses, rows)."""
    ratios = first / seconds
    return _SeriesSummary(
        low=np.fmin.reduce(ratios, axis=1, initial=np.inf),
        high=np.fmax.reduce(ratios, axis=1, initial=-np.inf),
        n_values=np.count_nonzero(~np.isnan(ratios), axis=1),
        is_ever_missing=(np.isnan(first) != np.isnan(seconds)).any(axis=1),
    )


def fit_candidates(
    copulas: Sequence[Copula], observations: PseudoObservations, regression: CopulaRegression | None
) -> list[Candidate]:
    """Return the fit of each copula to the margins' uniforms, in order of AIC with the best first.

    A `regression` gives each copula a formula for its parameter. With several candidates, one that fails is kept at the
    end of the list, with its reason. It is an error if the only candidate fails, or if all do.
    """
    candidates = []
    for copula in progress(copulas, "copula"):
        try:
            estimate = _fit_candidate(copula, observations, regression)
            candidates.append(Candidate(str(copula), estimate))
        except Exception as error:
            if len(copulas) == 1:
                raise
            candidates.append(Candidate(str(copula), estimate=None, failure=_reason_for_failure(error)))

    candidates.sort(key=lambda candidate: np.inf if candidate.estimate is None else candidate.estimate.aic)
    if candidates[0].estimate is None:
        reasons = " ".join(f"{candidate.copula}: {candidate.failure.on_screen}" for candidate in candidates)
        raise MglmError(f"No copula could be fitted. {reasons}")
    return candidates


def _reason_for_failure(error: Exception) -> Examples:
    """Return the message of an error that stopped a fit, in one wording for the screen and one for saved files.

    Files must not quote the data. Another library's message may quote any value, so files get only its error's name.
    """
    if isinstance(error, MglmError):
        return Examples(str(error), in_file=error.text)
    error_name = type(error).__name__
    return Examples(f"{error_name}: {error}", in_file=error_name)


def failed_candidate_findings(candidates: Sequence[Candidate]) -> list[Finding]:
    """Return a finding for each losing copula whose fit failed or did not converge, since it might have won otherwise.

    The first of the `candidates` is the winner.
    """
    findings = []
    for candidate in candidates[1:]:
        if candidate.estimate is None:
            text = f"The candidate {candidate.copula} could not be fitted, so the choice is among the others only."
            findings.append(
                Finding.from_parts(
                    FindingKind.FAILED_CANDIDATE,
                    text,
                    " Correct it, or list the copulas without it. ",
                    candidate.failure,
                )
            )
        elif findings_of_kind(candidate.estimate.findings, FindingKind.NOT_CONVERGED):
            text = f"The candidate {candidate.copula} did not converge, so it may fit better than its AIC says."
            findings.append(
                Finding(
                    FindingKind.FAILED_CANDIDATE, f"{text} Fix some of its parameters, or list the copulas without it."
                )
            )
    return findings


def _fit_candidate(
    copula: Copula, observations: PseudoObservations, regression: CopulaRegression | None
) -> CopulaEstimate:
    """Return the fit of one copula to the margins' uniforms, with a finding if it ended on a bound of its range.

    The copula is first fitted with the same parameters on all rows. A `regression`, which lets a parameter depend on
    covariates, then starts from that fit. The final fit is refused if its log-likelihood is not finite. The finding is
    left out if the regression already has one about undetermined parameters.
    """
    check_dim(copula, observations.dim)
    with progress_stage(copula.name):
        estimate = fit_copula(copula, observations)
        if regression is not None:
            estimate = regression.fit(estimate)

    if not np.isfinite(estimate.loglik):
        raise MglmError(f"The copula {copula} gives some rows no likelihood. Try another copula, or other parameters.")
    explained_by_formula = regression is not None and findings_of_kind(estimate.findings, FindingKind.UNDETERMINED)
    if estimate.on_bound and not explained_by_formula:
        estimate.findings.append(Finding(FindingKind.BOUNDARY, _boundary_warning(estimate, observations)))
    return estimate


def _boundary_warning(estimate: CopulaEstimate, observations: PseudoObservations) -> str:
    """Return the warning that some of a copula's parameters ended on a bound, with their values and a remedy.

    If the copula has gained almost no log-likelihood, the bound is independence, and the dependence may be negative.
    """
    copula = estimate.copula
    labels = labels_of(copula, observations.names)
    values = values_of(copula, observations.dim)
    on_bounds = listing((f"{labels[i]} = {values[i]:.4g}" for i in estimate.on_bound), quote=False)

    if estimate.loglik < _INDEPENDENCE_LOGLIK:
        others = "rotation=90, rotation=270 or 'frank'" if observations.dim == 2 else "'gaussian' or 'vine'"
        remedy = (
            f"That is independence: the dependence may be negative or absent. For negative dependence try {others}."
        )
    elif is_factor(copula):
        remedy = (
            "A link at its strongest makes its response the factor itself: the responses then share little, or need "
            "other factors. On any other bound, a simpler family fits as well. The margins are not affected. Compare "
            "the AIC with that of other families, of groups, or of 'gaussian' or 'vine'."
        )
    else:
        remedy = "A simpler copula may fit as well, or another may fit better."
    return (
        f"The {copula.name} copula ended on the boundary of its range ({on_bounds}), and has no error there. {remedy}"
    )


def notes_on_extreme_rows(observations: PseudoObservations) -> list[str]:
    """Return a note for each response that has rows beyond the 1e-10 tails of its fitted margin, with their number.

    The copula sees such a row at the nearest uniform that it can take. The pass that counts them is skipped if the
    search has counted them already.
    """
    shared_pass = observations.shared_pass
    counts = None if shared_pass is None else shared_pass.n_beyond_edge
    if counts is None:
        counts = observations.source.reduce(_count_extreme_rows)
    return [
        f"{name} has {counted(count, 'row')} beyond the 1e-10 tail of its family, moved in for the copula. "
        "That is a sign of too light a tail."
        for name, count in zip(observations.names, counts, strict=True)
        if count
    ]


def _count_extreme_rows(block: UniformBlock) -> Array:
    """Return, for each response, how many of a block's rows had a uniform so near 0 or 1 that it was moved in.

    A row counts as often as it is repeated.
    """
    if block.count is None:
        return np.array([side.rows_beyond_edge().size for side in block.sides])
    return np.array([block.count[side.rows_beyond_edge()].sum() for side in block.sides])
