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
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# The rows in which one response is observed differ in another if its mean uniform is this far from ½, which is about a
# tenth of a standard deviation; and by this many standard errors.
_MIN_SHIFT = 0.03
_MIN_SHIFT_Z = 4.0
# A strict threshold on the other response gives a gap of ½ between the mean uniforms of the rows with and without the
# response. From half of that, the observed rows may span too little of the other response to show any dependence.
_DECISIVE_GAP = 0.25
# The two responses count as dependent if their correlation is this many standard errors from zero.
_MIN_DEPENDENCE_Z = 3.0


class Selection(NamedTuple):
    """The finding that one response is observed, or not, depending on another.

    Attributes:
        response: The margin whose response is sometimes missing.
        cause: The margin whose response bears on whether it is.
        is_biased: Whether a fit in two stages is known to be wrong because of this, and not merely in doubt.
    """

    response: Marginal
    cause: Marginal
    is_biased: bool


def find_selections(observations: PseudoObservations, zero_patterns: ZeroPatterns) -> list[Selection]:
    """Return one entry for each response that is not missing at random, with the response that causes that.

    There are two signs. A response may be observed only where another is positive, which `zero_patterns` knows. Or the
    other response's uniform may be unusually high or low in the rows where it is observed. Of several causes, the first
    sign is preferred, then one that biases the margin, and then the largest gap between the rows with and without.
    """
    marginals = zero_patterns.marginals
    by_response = {}
    for response, cause in zero_patterns.observed_only_where_positive():
        by_response[response] = Selection(marginals[response], marginals[cause], is_biased=True)

    sums = observations.source.reduce(_pair_sums)
    shifted_pairs = [pair for pair in permutations(range(observations.dim), 2) if sums.is_shifted(*pair)]
    shifted_pairs.sort(key=lambda pair: (sums.biases_margin(*pair), abs(sums.gap(*pair))), reverse=True)
    for response, cause in shifted_pairs:
        if response in by_response:
            continue
        # A policy without exposure has no response to miss, so the margin is right for those that have exposure.
        is_biased = sums.biases_margin(response, cause) and has_missing_values(marginals[response], zero_patterns.data)
        by_response[response] = Selection(marginals[response], marginals[cause], is_biased)
    return list(by_response.values())


class _PairSums(NamedTuple):
    """Sums of the centred uniforms v = u − ½, split by whether another response is observed. Each is (dim, dim).

    Attributes:
        n_with: Entry (i, j) is the number of rows that have both responses i and j.
        sums_with: Σ vⱼ over those rows.
        squares_with: Σ vⱼ² over those rows.
        products: Σ vᵢvⱼ over those rows.
        n_without: The number of rows that have j and not i.
        sums_without: Σ vⱼ over those rows.
    """

    n_with: Array
    sums_with: Array
    squares_with: Array
    products: Array
    n_without: Array
    sums_without: Array

    def gap(self, i: int, j: int) -> float:
        """Return the mean uniform of response j in the rows where response i is observed, less that in the others."""
        mean_with = self.sums_with[i, j] / self.n_with[i, j]
        mean_without = self.sums_without[i, j] / self.n_without[i, j]
        return float(mean_with - mean_without)

    def is_shifted(self, i: int, j: int) -> bool:
        """Return whether response j is unusually high or low in the rows where response i is observed.

        There the mean of j's uniform must differ from ½, and also from its mean in the other rows. Each difference must
        be large enough to matter, and must be significant in a z-test.
        """
        n_with = self.n_with[i, j]
        n_without = self.n_without[i, j]
        if not n_with or not n_without:
            return False

        standard_error_of_sum = np.sqrt(self.squares_with[i, j])
        is_off_centre = abs(self.sums_with[i, j]) > max(_MIN_SHIFT * n_with, _MIN_SHIFT_Z * standard_error_of_sum)
        # The uniforms of a margin that misfits are off centre in all rows, so the two groups must differ too.
        # A uniform has the variance 1/12.
        standard_error_of_gap = np.sqrt((1 / n_with + 1 / n_without) / 12)
        return is_off_centre and abs(self.gap(i, j)) > max(_MIN_SHIFT, _MIN_SHIFT_Z * standard_error_of_gap)

    def biases_margin(self, i: int, j: int) -> bool:
        """Return whether selection on response j moves response i's mean uniform by more than its standard error.

        The shift is the mean of j's uniform in the n rows that have i, less its mean in all rows. The bias is that
        shift times the regression slope of i's uniform on j's, since selection on j leaves that slope as it is. In
        standard errors, this is |correlation| · √n · |shift| / sd(j). The correlation must be significant too.

        Where j all but decides whether i is observed, the rows cannot show that slope, and the answer is yes. That is
        taken to be so if j's mean uniforms with and without i differ by more than `_DECISIVE_GAP`. The answer is also
        yes if either uniform does not vary.
        """
        gap = self.gap(i, j)
        if abs(gap) > _DECISIVE_GAP:
            return True

        n_with = self.n_with[i, j]
        n_without = self.n_without[i, j]
        mean_i = self.sums_with[j, i] / n_with
        mean_j = self.sums_with[i, j] / n_with
        variance_i = self.squares_with[j, i] / n_with - mean_i**2
        variance_j = self.squares_with[i, j] / n_with - mean_j**2
        if min(variance_i, variance_j) <= 0:
            return True

        covariance = self.products[i, j] / n_with - mean_i * mean_j
        correlation = covariance / np.sqrt(variance_i * variance_j)
        dependence_z = abs(correlation) * np.sqrt(n_with)
        shift = gap * n_without / (n_with + n_without)
        bias_in_standard_errors = dependence_z * abs(shift) / np.sqrt(variance_j)
        return bool(dependence_z > _MIN_DEPENDENCE_Z and bias_in_standard_errors > 1)


def _pair_sums(block: UniformBlock) -> _PairSums:
    """Return one block's sums of each response's centred uniform, split by whether each other response is observed.

    The centred uniform is the midpoint of F(y−) and F(y), less ½. A missing response has the interval (0, 1), so its
    centred uniform is zero and adds nothing.
    """
    is_observed = np.array([side.is_observed for side in block.sides], dtype=float)
    centred = np.array([(np.exp(side.lower) + np.exp(side.upper) - 1) / 2 for side in block.sides])
    repeats = 1.0 if block.count is None else block.count
    rows_with = is_observed * repeats
    rows_without = (1 - is_observed) * repeats
    return _PairSums(
        n_with=rows_with @ is_observed.T,
        sums_with=rows_with @ centred.T,
        squares_with=rows_with @ (centred**2).T,
        products=(centred * repeats) @ centred.T,
        n_without=rows_without @ is_observed.T,
        sums_without=rows_without @ centred.T,
    )


def check_two_stages(selections: Sequence[Selection], joint_needs: Sequence[str]) -> list[Finding]:
    """Refuse a fit in two stages that is known to be biased, and return a finding for each selection that is in doubt.

    Each of the `selections` is a response that is not missing at random. The messages recommend method="joint", and
    `joint_needs` are phrases for what else must change before that can be used.
    """
    joint_remedy = " and ".join(["method='joint'", *joint_needs])
    findings = []
    for response, cause, is_biased in selections:
        symptom = f"Whether {response.name!r} is observed depends on {cause.name!r}"
        covariate_remedy = f"If a rating factor decides where {response.name!r} is observed, add it to both formulas."
        if is_biased:
            raise MglmError(
                f"{symptom}, so it is not missing at random. A fit in two stages would bias its margin, and make the "
                f"dependence too weak. {remedy_for_an_average(cause)} {covariate_remedy} Otherwise use {joint_remedy}."
            )
        text = (
            f"{symptom}. The margin of {response.name!r} describes the rows that have it, and may not hold for the "
            f"others. The dependence may be too weak. The other margins are not affected. {covariate_remedy} Otherwise "
            f"use {joint_remedy}."
        )
        findings.append(Finding(FindingKind.NOT_AT_RANDOM, text))
    return findings
