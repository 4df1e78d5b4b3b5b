"""Finds responses that are missing because of another response, which biases a fit in two stages.

The first stage fits a margin to the rows where its response is observed. If another response decides which rows those
are, and the two are dependent, then those rows are not typical. The joint fit allows for this (Heckman, 1979).
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mglm.distributions.model.marginal import Marginal
from mglm.errors import MglmError
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.zeros import ZeroPatterns, has_missing_values, remedy_for_an_average
from mglm.findings import Finding, Kind
from mglm.numerics import Array

# The rows in which one response is observed differ in another if its mean uniform is this far from ½, which is about a
# tenth of a standard deviation; and by this many standard errors.
LEAST_SHIFT = 0.03
LEAST_SHIFT_Z = 4.0
# A strict threshold on the other response gives a gap of ½ between the mean uniforms of the rows with and without the
# response. From half of that, the observed rows may span too little of the other response to show any dependence.
DECISIVE_GAP = 0.25
# The two responses count as dependent if their correlation is this many standard errors from zero.
LEAST_DEPENDENCE_Z = 3.0


class Selection(NamedTuple):
    """Whether `response` is observed depends on `cause`. If `is_biased`, a fit in two stages is known to be wrong."""

    response: Marginal
    cause: Marginal
    is_biased: bool


def selections(observations: PseudoObservations, zeros: ZeroPatterns) -> list[Selection]:
    """Return one entry for each response whose observed rows are not typical of another response."""
    marginals = zeros.marginals
    by_response = {i: Selection(marginals[i], marginals[j], True) for i, j in zeros.observed_only_where_positive()}
    sums = _PairSums(*observations.source.reduce(_pair_sums))
    shifted = [(i, j) for i, j in permutations(range(observations.dim), 2) if sums.is_shifted(i, j)]
    shifted.sort(key=lambda pair: (sums.biases_margin(*pair), abs(sums.gap(*pair))), reverse=True)
    for i, j in shifted:
        if i not in by_response:
            # A policy without exposure has no response to miss, so the margin is right for those that have exposure.
            is_biased = sums.biases_margin(i, j) and has_missing_values(marginals[i], zeros.data)
            by_response[i] = Selection(marginals[i], marginals[j], is_biased)
    return list(by_response.values())


class _PairSums(NamedTuple):
    """Sums of uniforms less ½. Entry (i, j) is of j's uniform, over the rows with both responses or with only j."""

    rows: Array
    sums: Array
    squares: Array
    products: Array
    rows_without: Array
    sums_without: Array

    def gap(self, i: int, j: int) -> float:
        """Return the mean of j's uniform in the rows that have i, less its mean in those that do not."""
        return float(self.sums[i, j] / self.rows[i, j] - self.sums_without[i, j] / self.rows_without[i, j])

    def is_shifted(self, i: int, j: int) -> bool:
        """Return whether j is unusually high or low in the rows that have i."""
        rows = self.rows[i, j]
        rows_without = self.rows_without[i, j]
        if not rows or not rows_without:
            return False
        off_centre = abs(self.sums[i, j]) > max(LEAST_SHIFT * rows, LEAST_SHIFT_Z * np.sqrt(self.squares[i, j]))
        # The uniforms of a margin that misfits are off centre in all rows, so the two groups must differ too.
        error_of_gap = np.sqrt((1 / rows + 1 / rows_without) / 12)
        return off_centre and abs(self.gap(i, j)) > max(LEAST_SHIFT, LEAST_SHIFT_Z * error_of_gap)

    def biases_margin(self, i: int, j: int) -> bool:
        """Return whether the shift in j moves the mean of i's uniform by more than its standard error.

        The move is the shift times the slope of i's uniform on j's, since selection on j leaves that slope as it is.
        Where j all but decides whether i is observed, the rows cannot show that slope, and the answer is yes.
        """
        if abs(self.gap(i, j)) > DECISIVE_GAP:
            return True
        rows = self.rows[i, j]
        mean_i = self.sums[j, i] / rows
        mean_j = self.sums[i, j] / rows
        variance_i = self.squares[j, i] / rows - mean_i**2
        variance_j = self.squares[i, j] / rows - mean_j**2
        if min(variance_i, variance_j) <= 0:
            return True
        correlation = (self.products[i, j] / rows - mean_i * mean_j) / np.sqrt(variance_i * variance_j)
        dependence_z = abs(correlation) * np.sqrt(rows)
        shift = self.gap(i, j) * self.rows_without[i, j] / (rows + self.rows_without[i, j])
        bias_in_errors = dependence_z * abs(shift) / np.sqrt(variance_j)
        return bool(dependence_z > LEAST_DEPENDENCE_Z and bias_in_errors > 1)


def _pair_sums(block: UniformBlock) -> Array:
    """Return the fields of `_PairSums` for one block. The centred uniform of a missing response is zero."""
    observed = np.array([side.is_observed for side in block.sides], dtype=float)
    centred = np.array([(np.exp(side.lower) + np.exp(side.upper) - 1) / 2 for side in block.sides])
    repeats = 1.0 if block.count is None else block.count
    present = observed * repeats
    absent = (1 - observed) * repeats
    return np.array(
        [
            present @ observed.T,
            present @ centred.T,
            present @ (centred**2).T,
            (centred * repeats) @ centred.T,
            absent @ observed.T,
            absent @ centred.T,
        ]
    )


def check_two_stages(selected: Sequence[Selection], joint_needs: Sequence[str]) -> list[Finding]:
    """Refuse a fit in two stages that is known to be biased, and return a finding for each selection that is in doubt.

    `joint_needs` says what else must change before method="joint" can be used.
    """
    joint = " and ".join(["method='joint'", *joint_needs])
    findings = []
    for response, cause, is_biased in selected:
        seen = f"Whether {response.name!r} is observed depends on {cause.name!r}"
        covariate = f"If a rating factor decides where {response.name!r} is observed, add it to both formulas."
        if is_biased:
            raise MglmError(
                f"{seen}, so it is not missing at random. A fit in two stages would bias its margin, and make the "
                f"dependence too weak. {remedy_for_an_average(cause)} {covariate} Otherwise use {joint}."
            )
        text = (
            f"{seen}. The margin of {response.name!r} describes the rows that have it, and may not hold for the "
            f"others. The dependence may be too weak. The other margins are not affected. {covariate} Otherwise use "
            f"{joint}."
        )
        findings.append(Finding(Kind.NOT_AT_RANDOM, text))
    return findings
