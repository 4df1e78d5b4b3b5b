"""Estimates the dependence across rows, with the margins and the correlations within a row held fixed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Memory, Source
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.ties.estimate import MOST, AcrossEstimate, entries_of, nearest_valid, within
from mglm.distributions.ties.panel import Panel
from mglm.distributions.ties.propagation import gain_in_loglik
from mglm.distributions.ties.specification import OWNER, Across
from mglm.errors import MglmError, counted, listing
from mglm.estimation.across.equations import terms_of
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.truncated import TruncatedNormal
from mglm.system.progress import watched

_LEAST = 1e-8
# In standard errors: the last step, which is taken without a look at where it leads.
_CLOSE = 0.05
# A first block with so many keys is a sample of them, on which the search finds its way.
_SAMPLE = 1000


class KeyCounts(NamedTuple):
    """`pairs` counts, for any two responses, the pairs of a key's rows that have one each.

    `shifts` are each response's score and information for a shift of all its normal scores. `log_lags` is a sum over
    the rows that follow another.
    """

    keys: int
    later_rows: float
    pairs: Array
    shifts: Array
    log_lags: float

    @classmethod
    def of(cls, panel: Panel) -> "KeyCounts":
        groups, law = panel.groups, TruncatedNormal.of(*panel.ends)
        seen = 1.0 * np.array([side.is_observed for side in panel.sides])
        pairs = groups.summed(seen) @ groups.summed(seen).T - (seen * groups.count) @ seen.T
        shifts, lags = np.array([law.mean, law.information]) @ groups.count, groups.lags[~groups.is_first]
        return cls(groups.firsts.size, (groups.sizes - 1).sum(), pairs, shifts, np.log(lags[lags > 0]).sum())

    @property
    def usual_lag(self) -> float:
        return float(np.exp(self.log_lags / self.later_rows))


class _Root(NamedTuple):
    values: Array
    information: Array
    converged: bool


def _solved(equations: Callable[[Array], Array], start: Array, low: Array, high: Array, close: float) -> _Root:
    """Scoring steps on equations that each have one unknown. A step that leaves the root's bracket halves it."""
    values, below, above = np.clip(start, low, high), np.full(start.size, -np.inf), np.full(start.size, np.inf)
    for _ in range(100):
        totals, information = equations(values)
        below, above = np.where(totals > 0, values, below), np.where(totals < 0, values, above)
        ends = np.maximum(below, low), np.minimum(above, high)
        trial = np.clip(values + totals / information, low, high)
        settled = (ends[1] - ends[0] < 1e-10) | (np.abs(trial - values) * np.sqrt(information) < close)
        usable = (
            (information > 0) & (trial >= below) & (trial <= above) & (settled | ((trial > below) & (trial < above)))
        )
        values = np.where(usable, trial, (ends[0] + ends[1]) / 2)
        if settled.all():
            break
    return _Root(values, information, bool(settled.all()))


class _Search:
    def __init__(self, across: Across, panels: Source[Panel], census: KeyCounts) -> None:
        dim = len(census.pairs)
        self.panels, self.estimate = panels, AcrossEstimate(across, dim, np.zeros(len(entries_of(across, dim))))
        self.information, self.converged = np.zeros(self.estimate.values.size), True
        # Under ar1, the search is for the correlation after a usual lag, whatever the units of time are.
        self.unit = census.usual_lag

    def _equations(self, panels: Source[Panel], wanted: list[int], trial: Array) -> Array:
        values = self.estimate.values.copy()
        values[wanted] = trial
        return panels.reduce(partial(_totals, replace(self.estimate, values=values), wanted, self.unit))

    def run(self, wanted: list[int], start: float, low: Array, high: Array) -> list[int]:
        """Returns those that end within their bounds."""
        values = np.full(len(wanted), start)
        blocks = self.panels.blocks if isinstance(self.panels, Memory) else ()
        if len(blocks) > 2 and blocks[0].groups.firsts.size >= _SAMPLE:
            sample = Memory(blocks[:2], self.panels.threads)
            values = _solved(partial(self._equations, sample, wanted), values, low, high, 1.0).values
        root = _solved(partial(self._equations, self.panels, wanted), values, low, high, _CLOSE)
        self.estimate.values[wanted], self.information[wanted] = root.values, root.information
        self.converged &= root.converged
        return np.array(wanted)[(root.values > low) & (root.values < high)].tolist()


def _totals(estimate: AcrossEstimate, wanted: list[int], unit: float, panel: Panel) -> Array:
    terms = terms_of(estimate, wanted, panel, False, unit)
    return np.array([terms.totals[wanted], terms.information[wanted]])


def _estimated(
    across: Across, panels: Source[Panel], census: KeyCounts, matrix: Array, names: Sequence[str]
) -> tuple[AcrossEstimate, list[Finding]]:
    search = _Search(across, panels, census)
    values, entries, labels = search.estimate.values, search.estimate.entries, search.estimate.labels(names)
    known = [census.pairs[entry] > 0 for entry in entries] if across.time is None else [True]
    own = [i for i, (j, k) in enumerate(entries) if j == k and known[i]]
    free = search.run(own, 0.1, np.full(len(own), _LEAST), np.full(len(own), MOST))
    findings = _at_bounds(
        [labels[i] for i in own if values[i] == _LEAST], [labels[i] for i in own if values[i] == MOST]
    )
    values[values == _LEAST] = 0.0
    if pairs := [i for i, (j, k) in enumerate(entries) if j != k and known[i] and {j, k} <= set(free)]:
        most = MOST * np.sqrt([min(values[j], values[k]) for j, k in (entries[i] for i in pairs)])
        free += search.run(pairs, 0.0, -most, most)
    if unknown := tuple(label for label, seen in zip(labels, known, strict=True) if not seen):
        text = f"No two rows of a key have the responses that {listing(unknown)} would be estimated from."
        findings.append(Finding(Kind.UNDETERMINED, f"{text} Leave such a margin out, or give rho.", unknown))
    if not search.converged:
        findings.append(Finding(Kind.NOT_CONVERGED, "The search did not converge. Check the margins, or give rho."))
    estimate = replace(search.estimate, free=tuple(free))
    if across.time is not None:
        return _for_one_unit(estimate, search.unit), findings
    estimate, moved = _made_valid(estimate, matrix, search.information)
    return estimate, findings + moved


def _at_bounds(absent: list[str], whole: list[str]) -> list[Finding]:
    findings = []
    if absent:
        text = f"{listing(absent, quote=False)} ended at 0, and has no error there: the rows of a key are no more alike"
        remedy = "than any others. If the key is in the formula too, that has taken up what they share."
        findings.append(Finding(Kind.BOUNDARY, f"{text} {remedy}"))
    if whole:
        text = f"{listing(whole, quote=False)} ended at its upper bound, and has no error there: the rows of a key"
        findings.append(Finding(Kind.BOUNDARY, f"{text} all but repeat one another. Check for rows that are copies."))
    return findings


def _for_one_unit(estimate: AcrossEstimate, unit: float) -> AcrossEstimate:
    rho = estimate.values ** (1 / unit)
    if estimate.values[0] > 0 and not 1e-100 < rho[0] < 1 - 1e-11:
        raise MglmError(
            f"{OWNER}: the rows of a key are about {unit:.3g} apart, and the correlation after one unit of time "
            "cannot be told from 0 or 1. Give time in units that are nearer to that gap."
        )
    return replace(estimate, values=rho)


def _made_valid(estimate: AcrossEstimate, matrix: Array, information: Array) -> tuple[AcrossEstimate, list[Finding]]:
    """Each was estimated on its own. The better an entry is known, the less it moves."""
    shared, known = estimate.as_matrix(estimate.values), np.maximum(information, 0)
    held = np.diag(shared) == 0
    weights = estimate.as_matrix(known) * (1 + np.eye(len(matrix)))
    valid = nearest_valid(shared, matrix, weights)
    values = np.array([0.0 if held[j] or held[k] else valid[j, k] for j, k in estimate.entries])
    values = np.where((values == 0) & (estimate.values != 0), _LEAST, values)
    distance = float(np.sqrt(known @ (values - estimate.values) ** 2))
    text = (
        "The estimates contradict one another, or the correlations within a row, by more than chance explains. They "
        "were moved to the nearest that can all hold, and their errors are rough. Join fewer responses, or use ar1."
    )
    return replace(estimate, values=values), [Finding(Kind.BOUNDARY, text)] * (distance > 2 + len(matrix) / 2)


def _off_centre(estimate: AcrossEstimate, census: KeyCounts, names: Sequence[str]) -> list[Finding]:
    """A margin that fits badly has normal scores whose mean is not zero, which all the rows of a key then share."""
    findings = []
    rhos = estimate.values[: len(names)] if estimate.across.time is None else estimate.values**census.usual_lag
    for name, score, information, rho in zip(names, *census.shifts, rhos * np.ones(len(names)), strict=True):
        shift = score / information
        if shift**2 > max(0.25 * rho, 16 / information) and rho > 0:
            text = (
                f"The normal scores of {name!r} average {shift:.2g} over all keys, which alone looks like a rho of "
                f"{shift**2:.2g}. So its dependence across rows is overstated, and means given a history are too "
                f"{'low' if shift < 0 else 'high'}. Give that margin a family that fits better."
            )
            findings.append(Finding(Kind.MISFIT, text))
    return findings


@watched("across rows")
def with_across(
    within_rows: CopulaEstimate, across: Across, marginals: Sequence[Marginal], source: Source[Block]
) -> CopulaEstimate:
    """`source` is `grouped`."""
    panels, names = source.map(partial(Panel.of, marginals)), [marginal.name for marginal in marginals]
    census, copula = panels.reduce(KeyCounts.of), within_rows.copula
    findings: list[Finding] = []
    if across.rho is not None:
        estimate = AcrossEstimate.given(across, copula, len(names))
    else:
        _check_keys(across, census)
        estimate, findings = _estimated(across, panels, census, within(copula, len(names)), names)
        findings += _off_centre(estimate, census, names)
    gain = panels.reduce(partial(gain_in_loglik, estimate.process(copula)))
    note = f"Rows are tied by {across}, in {counted(census.keys, 'group')}."
    return replace(
        within_rows,
        across=replace(estimate, keys=census.keys),
        loglik=within_rows.loglik + gain,
        notes=[*within_rows.notes, note],
        findings=[*within_rows.findings, *(finding.about(OWNER) for finding in findings)],
    )


def _check_keys(across: Across, census: KeyCounts) -> None:
    name = across.key.name
    if not np.diag(census.pairs).any():
        raise MglmError(
            f"{OWNER}: no value of {name!r} repeats among the rows with a response, so there is nothing to estimate "
            "rho from. Name a column that several rows share, or give rho."
        )
    if census.keys == 1 and across.time is None:
        raise MglmError(
            f"{OWNER}: all rows have the same {name!r}, and the intercept takes up what they share. Use a finer "
            "column, or give rho."
        )
