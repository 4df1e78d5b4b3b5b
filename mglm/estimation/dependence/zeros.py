"""Finds patterns of zeros that come from how the data were collected, and that a copula does not reproduce.

Each pattern is a kind of row that the data lack although the model expects it. A quick count, on a sample if there is
one, says which patterns are possible. Only those are then compared with the model, on all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, unobserved
from mglm.base.copula import Copula
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.products import scatter
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import listing
from mglm.estimation.margins.specification import has_totals
from mglm.findings import Finding, Kind, total_of
from mglm.formula.syntax import written
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# If the model is right, this many expected rows are all absent about once in 20,000 fits.
LEAST_EXPECTED_ROWS = 10.0
# A pattern may have this share of the expected rows as exceptions, since real data have a few wrong records.
TOLERATED_SHARE = 0.02
# The quick count ignores covariates and may be of a sample, so both of its limits are this much wider.
SCREENING_SLACK = 5.0
# Chances are kept this far from 0 and 1, so that a copula takes them as intervals and not as points.
LEAST_CHANCE = 1e-6


class ZeroRule(Enum):
    """What the rows of the data obey."""

    OBSERVED_ONLY_WHERE_POSITIVE = auto()
    POSITIVE_ONLY_WHERE_POSITIVE = auto()
    NEVER_ALL_ZERO = auto()


class Pattern(NamedTuple):
    """A rule, with the positions of its responses. Of two, the second is the one that must be positive."""

    rule: ZeroRule
    responses: tuple[int, ...]


class RowCounts(NamedTuple):
    """How many rows break a pattern: in the data, and as the model expects."""

    observed: float
    expected: float

    def show_pattern(self, slack: float = 1.0) -> bool:
        """Return whether such rows are too rare in the data to be a matter of chance."""
        enough_expected = self.expected >= LEAST_EXPECTED_ROWS / slack
        return enough_expected and self.observed <= TOLERATED_SHARE * slack * self.expected


@dataclass(frozen=True)
class ZeroPatterns:
    """The responses that a copula joins, with the patterns that the quick count has not ruled out."""

    marginals: Sequence[Marginal]
    data: PreparedData
    possible: Sequence[Pattern]

    @classmethod
    def of(cls, marginals: Sequence[Marginal], data: PreparedData, n_obs: float) -> "ZeroPatterns":
        """Return the patterns whose exceptions are far fewer than they would be between independent responses."""
        with_zeros = tuple(i for i, marginal in enumerate(marginals) if _can_be_zero(marginal))
        if len(marginals) < 2 or not with_zeros:
            return cls(marginals, data, ())
        source = data.source if data.sample is None else data.sample
        tally = source.reduce(partial(_tally, marginals, with_zeros))
        scale = n_obs / tally.rows
        possible = [
            pattern
            for pattern, (observed, expected) in _crude_counts(tally, with_zeros).items()
            if RowCounts(scale * observed, scale * expected).show_pattern(SCREENING_SLACK)
        ]
        return cls(marginals, data, possible)

    def observed_only_where_positive(self) -> list[tuple[int, int]]:
        """Return each response that is observed only where another is positive, with that other response."""
        causes: dict[int, int] = {}
        for pattern in self._of_rule(ZeroRule.OBSERVED_ONLY_WHERE_POSITIVE):
            response, cause = pattern.responses
            if response not in causes and self._counts(pattern).show_pattern():
                causes[response] = cause
        return list(causes.items())

    def findings(self, copula: Copula) -> list[Finding]:
        """Return a finding for each pattern that the model, with this fitted copula, does not reproduce."""
        findings = [self._unobserved_finding(*pair) for pair in self.observed_only_where_positive()]
        texts = self._nested_texts(copula)
        for pattern in self._of_rule(ZeroRule.NEVER_ALL_ZERO):
            # The fitted copula is no yardstick here: it turns negative in order to explain the absent rows.
            counts = self._counts(pattern)
            if counts.show_pattern():
                texts.append(self._no_empty_rows_text(pattern, counts))
        return findings + [Finding(Kind.PATTERN_OF_ZEROS, text) for text in texts]

    def _of_rule(self, rule: ZeroRule) -> list[Pattern]:
        return [pattern for pattern in self.possible if pattern.rule is rule]

    def _counts(self, pattern: Pattern, copula: Copula | None = None) -> RowCounts:
        """Return the counts on all rows. Without a copula, the responses are taken as independent."""
        return RowCounts(*self.data.source.reduce(partial(_exceptions, self.marginals, pattern, copula)))

    def _nested_texts(self, copula: Copula) -> list[str]:
        """Return one text for each response that is positive only where another is."""
        nested = self._of_rule(ZeroRule.POSITIVE_ONLY_WHERE_POSITIVE)
        # Amounts come first, so that a cost is said to follow its count and not the reverse.
        nested.sort(key=lambda pattern: self._is_count(pattern.responses[0]))
        causes: dict[int, int] = {}
        texts = []
        for pattern in nested:
            response, cause = pattern.responses
            if response in causes or causes.get(cause) == response:
                continue
            mirror = Pattern(pattern.rule, (cause, response))
            independent = self._counts(pattern)
            coincide = not independent.observed and mirror in nested and not self._counts(mirror).observed
            # A strong copula can keep one response within another. Only a degenerate one makes their zeros coincide.
            counts = independent if coincide else self._counts(pattern, copula)
            if counts.show_pattern():
                causes[response] = cause
                texts.append(self._nested_text(response, cause, coincide, counts))
        return texts

    def _is_count(self, position: int) -> bool:
        return self.marginals[position].main.spec.family.discrete

    def _unobserved_finding(self, response: int, cause: int) -> Finding:
        """Return the finding for an average, which marks its total as no estimate; or for a count given as exposure."""
        name = self.marginals[response].name
        cause_name = self.marginals[cause].name
        remedy = remedy_for_an_average(self.marginals[cause])
        exposure = self.marginals[response].main.spec.exposure
        if exposure is not None and not has_missing_values(self.marginals[response], self.data):
            text = (
                f"The exposure {exposure.name!r} of {name!r} is positive only where {cause_name!r} is, as a count of "
                f"claims is. Predictions and draws of {name!r} read that exposure from the data, and do not follow "
                f"{cause_name!r}. The coefficients are not affected. {remedy}"
            )
            return Finding(Kind.PATTERN_OF_ZEROS, text)
        text = (
            f"{name!r} is observed only where {cause_name!r} is positive, as an average cost is. The model predicts "
            f"and draws {name!r} also where {cause_name!r} is zero, so its sum over policies is not the cost of a "
            f"book. {remedy}"
        )
        return Finding(Kind.PATTERN_OF_ZEROS, text, (total_of(name),))

    def _nested_text(self, response: int, cause: int, coincide: bool, counts: RowCounts) -> str:
        name = self.marginals[response].name
        cause_name = self.marginals[cause].name
        if coincide:
            seen = f"{name!r} is positive in exactly the same rows as {cause_name!r}."
        else:
            seen = (
                f"{name!r} is positive only where {cause_name!r} is: the data have {counts.observed:,.0f} exceptions, "
                f"and the model expects {counts.expected:,.0f}."
            )
        if not self._is_count(cause):
            condition = f"{written(self.marginals[cause].main.spec.response.node)} > 0"
            remedy = f"Fit the amounts with where={condition!r}, and the chance of a claim in a margin of its own."
        else:
            count = written(self.marginals[cause].main.spec.response.node)
            remedy = _remedy_for_a_total(self.marginals[response].main.spec, count, coincide)
        return (
            f"{seen} The copula does not keep this rule, so draws can have {name!r} without {cause_name!r}, and the "
            f"dependence between their sizes is distorted. The mean of each response is not affected. {remedy}"
        )

    def _no_empty_rows_text(self, pattern: Pattern, counts: RowCounts) -> str:
        names = listing(self.marginals[i].name for i in pattern.responses)
        return (
            f"{'Almost no' if counts.observed else 'No'} row is zero in all of {names}, where independent responses "
            f"would give {counts.expected:,.0f} such rows. This happens in a table of claims, which has a row only if "
            "some response is positive. The dependence then comes out too low or negative, and some draws are zero in "
            "every response. The mean of each response in a row of this table is not affected. Add the rows without "
            "any claim, or fit each combination of positive responses apart, with where."
        )


def _remedy_for_a_total(spec: GlmSpec, count: str, every_claim_is_paid: bool) -> str:
    """Return the sentence that makes this GLM's response conditional on a count."""
    start = f"Give the margin of {spec.name!r}"
    if spec.family.discrete:
        return f"{start} exposure={count!r} and the binomial family, without occurrence."
    if has_totals(spec.family):
        start += f" exposure={count!r}"
    else:
        start += f" per_claim={count!r} and no exposure"
    if every_claim_is_paid:
        return f"{start}, without occurrence."
    if spec.family.zero_mass:
        return f"{start}."
    return f"{start}. Keep occurrence, which then gives the chance that a claim is paid."


def remedy_for_an_average(cause: Marginal) -> str:
    """Return the sentence that names the model of a total, in place of a response that needs `cause` to be positive."""
    spec = cause.main.spec
    if spec.family.discrete:
        return (
            f"For a cost and its count, model each policy's total cost with exposure={written(spec.response.node)!r}."
        )
    condition = f"{written(spec.response.node)} > 0"
    return f"For the amounts of a claim, fit the rows that have one, with where={condition!r}."


def has_missing_values(marginal: Marginal, data: PreparedData) -> bool:
    """Return whether the response is missing in some row that has exposure."""
    return bool(data.source.reduce(partial(_count_missing, marginal.main.spec.response.key)))


def _count_missing(key: str, block: Block) -> int:
    return int(np.isnan(np.asarray(block.columns[key])).sum())


def _can_be_zero(marginal: Marginal) -> bool:
    spec = marginal.glms[0].spec
    has_atoms = spec.family.discrete or spec.family.zero_mass
    return has_atoms and spec.truncated is None and bool(spec.family.support.contains(np.zeros(1))[0])


def _observed_and_zero(marginal: Marginal, block: Block) -> tuple[Array, Array]:
    """Return which rows the margin was fitted to, and which of those have a response of zero."""
    spec = marginal.glms[0].spec
    index = spec.rows(block).index
    observed = np.zeros(block.size, bool)
    observed[slice(None) if index is None else index] = True
    return observed, observed & (np.asarray(block.columns[spec.response.key]) == 0)


def _chance_of_zero(marginal: Marginal, block: Block) -> Array:
    """Return each row's P(Y = 0). It has no meaning in rows that the margin was not fitted to."""
    glm = marginal.glms[0]
    rows = glm.spec.rows(block)
    _, log_chance = glm.distribution(rows).bounds(np.zeros(rows.y.size))
    return np.clip(np.exp(scatter(log_chance, rows.index, block.size)), LEAST_CHANCE, 1 - LEAST_CHANCE)


@dataclass(frozen=True)
class _Tally:
    """Counts of rows. In a matrix, entry (i, j) counts those where i is in the first state and j in the second."""

    rows: float
    observed_observed: Array
    observed_zero: Array
    positive_observed: Array
    positive_zero: Array
    # Among the responses that can be zero.
    all_observed: float
    all_zero: float

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(**{name: count + getattr(other, name) for name, count in vars(self).items()})


def _tally(marginals: Sequence[Marginal], with_zeros: Sequence[int], block: Block) -> _Tally:
    states = np.array([_observed_and_zero(marginal, block) for marginal in marginals])
    observed = states[:, 0]
    zero = states[:, 1]
    repeats = 1.0 if block.count is None else block.count.astype(float)
    observed_rows = observed * repeats
    positive_rows = (observed & ~zero) * repeats
    return _Tally(
        rows=block.total,
        observed_observed=observed_rows @ observed.T,
        observed_zero=observed_rows @ zero.T,
        positive_observed=positive_rows @ observed.T,
        positive_zero=positive_rows @ zero.T,
        all_observed=float(np.sum(observed[list(with_zeros)].all(axis=0) * repeats)),
        all_zero=float(np.sum(zero[list(with_zeros)].all(axis=0) * repeats)),
    )


def _crude_counts(tally: _Tally, with_zeros: tuple[int, ...]) -> dict[Pattern, RowCounts]:
    """Return the exceptions to every pattern, and how many independent responses without covariates would give."""
    share_of_zeros = np.diag(tally.observed_zero) / np.maximum(np.diag(tally.observed_observed), 1)
    counts = {}
    for i, j in permutations(range(share_of_zeros.size), 2):
        if j not in with_zeros:
            continue
        expected = tally.observed_observed[i, j] * share_of_zeros[j]
        counts[Pattern(ZeroRule.OBSERVED_ONLY_WHERE_POSITIVE, (i, j))] = RowCounts(tally.observed_zero[i, j], expected)
        # If i is not even observed where j is zero, that is the pattern above.
        if i in with_zeros and tally.observed_zero[i, j] > TOLERATED_SHARE * expected:
            expected = tally.positive_observed[i, j] * share_of_zeros[j]
            counts[Pattern(ZeroRule.POSITIVE_ONLY_WHERE_POSITIVE, (i, j))] = RowCounts(
                tally.positive_zero[i, j], expected
            )
    # Likewise, rows that are all zero cannot be complete if one response is unobserved wherever another is zero.
    is_explained = any(
        pattern.rule is ZeroRule.OBSERVED_ONLY_WHERE_POSITIVE
        and pattern.responses[0] in with_zeros
        and rows.show_pattern()
        for pattern, rows in counts.items()
    )
    if len(with_zeros) > 1 and not is_explained:
        expected = tally.all_observed * share_of_zeros[list(with_zeros)].prod()
        counts[Pattern(ZeroRule.NEVER_ALL_ZERO, with_zeros)] = RowCounts(tally.all_zero, expected)
    return counts


def _exceptions(marginals: Sequence[Marginal], pattern: Pattern, copula: Copula | None, block: Block) -> Array:
    """Return the number of a block's rows that break the pattern, and the sum of the rows' chances of doing so."""
    members = [marginals[i] for i in pattern.responses]
    states = np.array([_observed_and_zero(marginal, block) for marginal in members])
    complete = states[:, 0].all(axis=0)
    zero = states[:, 1]
    if not complete.any():
        return np.zeros(2)
    if pattern.rule is ZeroRule.NEVER_ALL_ZERO:
        breaks = zero.all(axis=0)
        chance = np.prod([_chance_of_zero(marginal, block) for marginal in members], axis=0)
    elif pattern.rule is ZeroRule.OBSERVED_ONLY_WHERE_POSITIVE:
        breaks = zero[1]
        chance = _chance_of_zero(members[1], block)
    else:
        breaks = ~zero[0] & zero[1]
        chance = _chance_of_first_without_second(marginals, pattern, copula, block)
    return np.array([weighted_sum(np.where(complete, rows, 0.0), block.count) for rows in (breaks, chance)])


def _chance_of_first_without_second(
    marginals: Sequence[Marginal], pattern: Pattern, copula: Copula | None, block: Block
) -> Array:
    """Return each row's chance that the pattern's first response is positive and its second is zero."""
    first, second = pattern.responses
    first_is_zero = _chance_of_zero(marginals[first], block)
    second_is_zero = _chance_of_zero(marginals[second], block)
    if_independent = (1 - first_is_zero) * second_is_zero
    if copula is None:
        return if_independent
    box = [unobserved(block.size) for _ in marginals]
    box[first] = Bounds(np.log(first_is_zero), np.zeros(block.size))
    box[second] = Bounds(np.full(block.size, -np.inf), np.log(second_is_zero))
    return if_independent * np.nan_to_num(np.exp(copula.box_log_likelihood(box)))
