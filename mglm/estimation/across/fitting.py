"""Estimates the dependence across rows, with the margins and the correlations within a row held fixed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Box
from mglm.data.block import Block
from mglm.data.source import MemorySource, Source
from mglm.distributions.ties.estimate import (
    MAX_SHARED_VARIANCE,
    AcrossEstimate,
    nearest_valid_correlations,
    parameter_entries,
    within_row_correlations,
)
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.propagation import gain_in_loglik
from mglm.distributions.ties.specification import OWNER, Across
from mglm.errors import MglmError, counted, listing
from mglm.estimation.across.equations import sum_equations
from mglm.estimation.across.roots import EquationValues, solve_by_scoring
from mglm.estimation.dependence.fitting import candidate_summary
from mglm.estimation.dependence.ifm import Candidate
from mglm.estimation.margins.fitting import FittedGlms
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.truncated import TruncatedNormal
from mglm.system.progress import progress_stage

# The equations divide by a response's correlation with itself, so the search stops just short of zero.
_MIN_RHO = 1e-8
# Where the search for that correlation starts: a weak dependence, well inside the range.
_START_RHO = 0.1
# In standard errors: the last step, which is taken without a look at where it leads.
_TOLERANCE = 0.05
# If the first block has this many keys, the first blocks are a sample on which the search finds its start. There is no
# gain in solving the sample more closely than its standard errors.
_MIN_SAMPLE_KEYS = 1000
_N_SAMPLE_BLOCKS = 2
_SAMPLE_TOLERANCE = 1.0
# Under ar1, a correlation after one unit of time must lie between these. Nearer to 0 it may underflow, and nearer to 1
# its distance from 1 has too few digits.
_MIN_RHO_PER_UNIT = 1e-100
_MAX_RHO_PER_UNIT = 1 - 1e-11
# A shift of all normal scores is reported if it explains this fraction of rho, and is this many standard errors.
_MIN_FRACTION_OF_RHO = 0.25
_MIN_SHIFT_STANDARD_ERRORS = 4


class KeyCounts(NamedTuple):
    """Counts and sums over the keys of some rows. They add up over blocks.

    All but `n_keys` and `sum_log_lags` count a row as often as it is repeated.

    Attributes:
        n_keys: The number of distinct keys.
        n_later_rows: The number of rows that follow another row of their key.
        n_pairs: (responses, responses) Entry (j, k) counts the ordered pairs of two rows of a key in which the first
            has response j observed, and the second has response k.
        shift_scores: For each response, the score for a shift of the mean of all its normal scores, at no shift.
        shift_information: The information on that shift.
        sum_log_lags: The sum of the log of the time since the row before, over the later rows.
    """

    n_keys: int
    n_later_rows: float
    n_pairs: Array
    shift_scores: Array
    shift_information: Array
    sum_log_lags: float

    @classmethod
    def of(cls, panel: Panel) -> "KeyCounts":
        """Return the counts of keys and of pairs of rows in a panel, with its sums of normal scores and log lags.

        A panel is a block of rows in the order of their keys, with the bounds of their responses. The sums of normal
        scores show whether a margin shifts them all. The lags give the typical time between the rows of a key.
        """
        groups = panel.groups

        # All pairs of rows within each key, less the pairs of a row with itself.
        is_observed = np.array([side.is_observed for side in panel.sides], dtype=float)
        n_pairs = groups.sum_by_group(is_observed) @ groups.sum_by_group(is_observed).T
        n_pairs -= (is_observed * groups.repeats) @ is_observed.T

        normal_scores = TruncatedNormal.on_intervals(*panel.score_bounds)
        shift_scores, shift_information = np.array([normal_scores.mean, normal_scores.information]) @ groups.repeats

        lags = groups.lags[~groups.is_first]
        return cls(
            n_keys=groups.first_rows.size,
            n_later_rows=(groups.sizes - 1).sum(),
            n_pairs=n_pairs,
            shift_scores=shift_scores,
            shift_information=shift_information,
            sum_log_lags=np.log(lags[lags > 0]).sum(),
        )

    @property
    def typical_lag(self) -> float:
        """Return the geometric mean of the time between one row of a key and the next. Without times it is 1."""
        return float(np.exp(self.sum_log_lags / self.n_later_rows))


@progress_stage("across rows")
def with_ties(result: ModelResult, across: Across, fitted_glms: FittedGlms) -> ModelResult:
    """Return the model with the correlations between rows of a key added, and with their gain in likelihood.

    Args:
        result: The fitted margins, and the fitted Gaussian copula within a row. They are held fixed.
        across: Which rows are tied, and how. If it gives rho, nothing is estimated.
        fitted_glms: The margins' fits, with blocks from `across.group_by_key`. All the rows of a key lie together.
    """
    within_rows = result.estimate
    marginals = result.stack.joined_marginals
    names = [marginal.name for marginal in marginals]
    copula = within_rows.copula
    panels = fitted_glms.data.source.map(partial(_panel_of_block, partial(fitted_glms.box_of, marginals)))
    counts = panels.reduce(KeyCounts.of)

    findings: list[Finding] = []
    if across.rho is not None:
        estimate = AcrossEstimate.from_given_rho(across, copula, len(names))
    else:
        _check_keys(across, counts)
        estimate, findings = _estimate_correlations(
            across, panels, counts, within_row_correlations(copula, len(names)), names
        )
        findings += _shifted_score_findings(estimate, counts, names)

    loglik_gain = panels.reduce(partial(gain_in_loglik, estimate.process(copula)))
    note = f"Rows are tied by {across}, in {counted(counts.n_keys, 'group')}."
    with_across = replace(
        within_rows,
        across=replace(estimate, n_keys=counts.n_keys),
        loglik=within_rows.loglik + loglik_gain,
        notes=[*within_rows.notes, note],
        findings=[*within_rows.findings, *(finding.with_subject(OWNER) for finding in findings)],
    )

    # The summary of the only candidate is made again, since the ties add parameters and likelihood.
    summary = candidate_summary(Candidate("gaussian", with_across), result.margins)
    return replace(result, estimate=with_across, candidates=(summary,))


def _panel_of_block(box_of_block: Callable[[Block], Box], block: Block) -> Panel:
    """Return the keys and times of a sorted block, with the bounds of its responses' uniforms."""
    return Panel(Groups.of(block), box_of_block(block))


def _check_keys(across: Across, counts: KeyCounts) -> None:
    """Refuse data that cannot show a correlation between rows: no key repeats, or exchangeable rows have one key."""
    name = across.key.name
    if not np.diag(counts.n_pairs).any():
        raise MglmError(
            f"{OWNER}: no value of {name!r} repeats among the rows with a response, so there is nothing to estimate "
            "rho from. Name a column that several rows share, or give rho."
        )
    if counts.n_keys == 1 and across.time is None:
        raise MglmError(
            f"{OWNER}: all rows have the same {name!r}, and the intercept takes up what they share. Use a finer "
            "column, or give rho."
        )


class _CorrelationSearch:
    """A search for the correlations between rows of a key, which solves for a few of them at a time.

    Attributes:
        panels: The rows, by key.
        estimate: The correlations so far. They start at zero, and `solve` changes them in place.
        information: The information on each correlation that has been solved for, and zero for the others.
        converged: Whether every call of `solve` has converged.
        time_unit: Under ar1, the lag that the correlation is for. It is the typical lag between rows, so that the
            search does not depend on the units of time.
    """

    def __init__(self, across: Across, panels: Source[Panel], counts: KeyCounts) -> None:
        n_responses = len(counts.n_pairs)
        n_correlations = len(parameter_entries(across, n_responses))
        self.panels = panels
        self.estimate = AcrossEstimate(across, n_responses, np.zeros(n_correlations))
        self.information = np.zeros(n_correlations)
        self.converged = True
        self.time_unit = counts.typical_lag

    def solve(self, wanted: list[int], start: float, low: Array, high: Array) -> list[int]:
        """Solve the estimating equations for the correlations at the `wanted` positions, and store the roots.

        The other correlations are held. With many keys in memory, the equations are solved roughly on a sample first,
        which saves passes over all rows. Return the positions whose roots lie strictly between `low` and `high`, and so
        can have an error.
        """
        values = np.full(len(wanted), start)
        sample = _sample_of_panels(self.panels)
        if sample is not None:
            values = solve_by_scoring(
                partial(self._evaluate, sample, wanted), values, low, high, _SAMPLE_TOLERANCE
            ).values
        roots = solve_by_scoring(partial(self._evaluate, self.panels, wanted), values, low, high, _TOLERANCE)

        self.estimate.values[wanted] = roots.values
        self.information[wanted] = roots.information
        self.converged = self.converged and roots.converged
        is_interior = (roots.values > low) & (roots.values < high)
        return np.array(wanted)[is_interior].tolist()

    def _evaluate(self, panels: Source[Panel], wanted: list[int], trial: Array) -> EquationValues:
        """Return the `wanted` equations from one pass, with `trial` values in place of their correlations."""
        values = self.estimate.values.copy()
        values[wanted] = trial
        estimate = replace(self.estimate, values=values)
        return panels.reduce(partial(_equation_values, estimate, wanted, self.time_unit))


def _sample_of_panels(panels: Source[Panel]) -> Source[Panel] | None:
    """Return the first blocks as a sample of the keys, on which a search can find its start.

    Each block has all the rows of its keys. The result is None unless the blocks are in memory, there are more of them
    than the sample takes, and the first has many keys.
    """
    if not isinstance(panels, MemorySource) or len(panels.blocks) <= _N_SAMPLE_BLOCKS:
        return None
    n_keys_in_first_block = panels.blocks[0].groups.first_rows.size
    if n_keys_in_first_block < _MIN_SAMPLE_KEYS:
        return None
    return MemorySource(panels.blocks[:_N_SAMPLE_BLOCKS], panels.threads)


def _equation_values(estimate: AcrossEstimate, wanted: list[int], time_unit: float, panel: Panel) -> EquationValues:
    """Return the totals and the information, on one panel, of the equations for the `wanted` correlations.

    Under ar1, the estimate is the correlation at a lag of `time_unit`.
    """
    sums = sum_equations(estimate, wanted, panel, for_sandwich=False, time_unit=time_unit)
    return EquationValues(sums.totals[wanted], sums.information[wanted])


def _estimate_correlations(
    across: Across, panels: Source[Panel], counts: KeyCounts, within_row: Array, names: Sequence[str]
) -> tuple[AcrossEstimate, list[Finding]]:
    """Return the estimated correlations between two rows of a key, and any findings about them.

    Each response's correlation with itself comes first. Those between two different responses follow, with the first
    held. They stay at zero if either response's correlation with itself ended on a bound. Exchangeable correlations are
    then made consistent with one another, and with `within_row`, the matrix of correlations within a row. `names` are
    those of the responses.

    Under ar1 there is one correlation for all responses, and the result has it for one unit of time.
    """
    search = _CorrelationSearch(across, panels, counts)
    entries = search.estimate.entries
    labels = search.estimate.labels(names)
    # The one parameter of ar1 is estimated from all responses together.
    has_pairs = [across.time is not None or counts.n_pairs[entry] > 0 for entry in entries]

    diagonal = [i for i, (j, k) in enumerate(entries) if j == k and has_pairs[i]]
    free = search.solve(
        diagonal, _START_RHO, low=np.full(len(diagonal), _MIN_RHO), high=np.full(len(diagonal), MAX_SHARED_VARIANCE)
    )
    rho = search.estimate.values
    findings = _boundary_findings(
        at_zero=[labels[i] for i in diagonal if rho[i] == _MIN_RHO],
        at_upper_bound=[labels[i] for i in diagonal if rho[i] == MAX_SHARED_VARIANCE],
    )
    rho[rho == _MIN_RHO] = 0.0

    # Response j's correlation with itself is at position j. Response k's loading on the effect that j shares is
    # Bⱼₖ / √Bⱼⱼ, and the limits keep that below 1 both ways round.
    off_diagonal = [i for i, (j, k) in enumerate(entries) if j != k and has_pairs[i] and j in free and k in free]
    if off_diagonal:
        response_pairs = [entries[i] for i in off_diagonal]
        limits = MAX_SHARED_VARIANCE * np.sqrt([min(rho[j], rho[k]) for j, k in response_pairs])
        free += search.solve(off_diagonal, start=0.0, low=-limits, high=limits)

    undetermined = tuple(label for i, label in enumerate(labels) if not has_pairs[i])
    if undetermined:
        text = f"No two rows of a key have the responses that {listing(undetermined)} would be estimated from."
        findings.append(
            Finding(FindingKind.UNDETERMINED, f"{text} Leave such a margin out, or give rho.", undetermined)
        )
    if not search.converged:
        findings.append(
            Finding(FindingKind.NOT_CONVERGED, "The search did not converge. Check the margins, or give rho.")
        )

    estimate = replace(search.estimate, free=tuple(free))
    if across.time is not None:
        return _per_unit_of_time(estimate, search.time_unit), findings
    estimate, contradictions = _nearest_valid_estimate(estimate, within_row, search.information)
    return estimate, findings + contradictions


def _boundary_findings(at_zero: list[str], at_upper_bound: list[str]) -> list[Finding]:
    """Return a finding for the correlations that ended on each bound. The arguments are their labels."""
    findings = []
    if at_zero:
        text = (
            f"{listing(at_zero, quote=False)} ended at 0, and has no error there: the rows of a key are no more alike "
            "than any others. If the key is in the formula too, that has taken up what they share."
        )
        findings.append(Finding(FindingKind.BOUNDARY, text))
    if at_upper_bound:
        text = (
            f"{listing(at_upper_bound, quote=False)} ended at its upper bound, and has no error there: the rows of a "
            "key all but repeat one another. Check for rows that are copies."
        )
        findings.append(Finding(FindingKind.BOUNDARY, text))
    return findings


def _per_unit_of_time(estimate: AcrossEstimate, lag: float) -> AcrossEstimate:
    """Return an ar1 estimate for one unit of time, ρ^(1 / lag), from the estimate ρ of the correlation at this lag.

    Refuse units of time that are so long or short that the result cannot be told from 0 or 1. An estimate of exactly
    zero stays zero.
    """
    rho_per_unit = estimate.values ** (1 / lag)
    if estimate.values[0] > 0 and not _MIN_RHO_PER_UNIT < rho_per_unit[0] < _MAX_RHO_PER_UNIT:
        raise MglmError(
            f"{OWNER}: the rows of a key are about {lag:.3g} apart, and the correlation after one unit of time "
            "cannot be told from 0 or 1. Give time in units that are nearer to that gap."
        )
    return replace(estimate, values=rho_per_unit)


def _nearest_valid_estimate(
    estimate: AcrossEstimate, within_row: Array, information: Array
) -> tuple[AcrossEstimate, list[Finding]]:
    """Return the nearest exchangeable correlations that some distribution can have, and a finding if they are far.

    The entries of B, the correlations between two rows, were estimated one by one. A distribution needs both B and
    R − B to be positive semidefinite, where R is `within_row`. The projection is by least squares, weighted with each
    entry's `information`. So the better an entry is known, the less it moves.
    """
    n_responses = len(within_row)
    between_rows = estimate.as_matrix(estimate.values)
    information = np.maximum(information, 0)
    # The diagonal has twice the weight, since every other entry stands in the matrix twice.
    weights = estimate.as_matrix(information) * (1 + np.eye(n_responses))
    valid = nearest_valid_correlations(between_rows, within_row, weights)

    # A response whose rows share nothing stays so. Every other estimate stays off zero, which the equations divide by.
    shares_nothing = np.diag(between_rows) == 0
    values = np.array([0.0 if shares_nothing[j] or shares_nothing[k] else valid[j, k] for j, k in estimate.entries])
    values = np.where((values == 0) & (estimate.values != 0), _MIN_RHO, values)

    # The distance moved is in standard errors. With more responses, chance alone moves the estimates further.
    distance = float(np.sqrt(information @ (values - estimate.values) ** 2))
    max_distance_by_chance = 2 + n_responses / 2
    findings = []
    if distance > max_distance_by_chance:
        text = (
            "The estimates contradict one another, or the correlations within a row, by more than chance explains. "
            "They were moved to the nearest that can all hold, and their errors are rough. Join fewer responses, or "
            "use ar1."
        )
        findings.append(Finding(FindingKind.BOUNDARY, text))
    return replace(estimate, values=values), findings


def _shifted_score_findings(estimate: AcrossEstimate, counts: KeyCounts, names: Sequence[str]) -> list[Finding]:
    """Return a finding for each response whose normal scores have a mean so far from zero that it inflates rho.

    A margin that fits badly can shift all its normal scores by some δ. All the rows of a key share that shift, so it
    looks like a correlation of δ² between them. δ is estimated by one scoring step from zero.
    """
    n_responses = len(names)
    if estimate.across.time is None:
        rhos = estimate.values[:n_responses]
    else:
        rhos = np.repeat(estimate.values**counts.typical_lag, n_responses)

    findings = []
    for name, score, information, rho in zip(names, counts.shift_scores, counts.shift_information, rhos, strict=True):
        shift = score / information
        min_squared_shift = max(_MIN_FRACTION_OF_RHO * rho, _MIN_SHIFT_STANDARD_ERRORS**2 / information)
        if rho > 0 and shift**2 > min_squared_shift:
            direction = "low" if shift < 0 else "high"
            text = (
                f"The normal scores of {name!r} average {shift:.2g} over all keys, which alone looks like a rho of "
                f"{shift**2:.2g}. So its dependence across rows is overstated, and means given a history are too "
                f"{direction}. Give that margin a family that fits better."
            )
            findings.append(Finding(FindingKind.MISFIT, text))
    return findings
