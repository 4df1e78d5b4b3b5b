"""Finds patterns of zeros that come from how the data were collected, and that a copula does not reproduce.

Each pattern is a kind of row that the data lack although the model expects it. A quick count, on a sample if there is
one, says which patterns are possible. Only those are then compared with the model, on all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, unobserved
from mglm.base.copula import Copula
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.products import scatter_rows
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import listing
from mglm.findings import Finding, FindingKind, name_of_total
from mglm.formula.syntax import node_text
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# If the model is right, this many expected rows are all absent about once in 20,000 fits.
_MIN_EXPECTED_ROWS = 10.0
# A pattern may have this share of the expected rows as exceptions, since real data have a few wrong records.
_TOLERATED_SHARE = 0.02
# The quick count ignores covariates and may be of a sample, so both of its limits are this much wider.
_SCREENING_SLACK = 5.0
# Probabilities are kept this far from 0 and 1, so that a copula takes them as intervals and not as points.
_MIN_PROBABILITY = 1e-6


class ZeroRule(Enum):
    """A rule about zeros that the rows of the data may obey.

    Attributes:
        OBSERVED_ONLY_WHERE_POSITIVE: One response is missing wherever another is zero, as an average cost is without a
            claim.
        POSITIVE_ONLY_WHERE_POSITIVE: One response is zero wherever another is zero, as a total cost is without a claim.
        NEVER_ALL_ZERO: Every row has some positive response, as in a table of claims.
    """

    OBSERVED_ONLY_WHERE_POSITIVE = auto()
    POSITIVE_ONLY_WHERE_POSITIVE = auto()
    NEVER_ALL_ZERO = auto()


class ZeroPattern(NamedTuple):
    """A rule about zeros, applied to particular responses.

    Attributes:
        rule: The rule.
        responses: The positions of the responses. For a rule about two, the second is the *cause*: the one that must be
            positive for the first to be observed, or to be positive.
    """

    rule: ZeroRule
    responses: tuple[int, ...]


class ExceptionCounts(NamedTuple):
    """How many rows break a pattern of zeros: as `observed` in the data, and as `expected` by the model."""

    observed: float
    expected: float

    def show_pattern(self, slack: float = 1.0) -> bool:
        """Return whether rows that break a pattern of zeros are too rare in the data to be a matter of chance.

        The model must expect a fair number of such rows, and the data must have almost none of them. A `slack` above 1
        widens both limits by that factor.
        """
        enough_expected = self.expected >= _MIN_EXPECTED_ROWS / slack
        return enough_expected and self.observed <= _TOLERATED_SHARE * slack * self.expected


@dataclass(frozen=True)
class ZeroPatterns:
    """The patterns of zeros that a model's responses may have, to be confirmed on all rows when they are asked for.

    Attributes:
        marginals: The fitted margins of the responses that the copula joins.
        data: The rows.
        suspected: The patterns that the quick count has not ruled out.
    """

    marginals: Sequence[Marginal]
    data: PreparedData
    suspected: Sequence[ZeroPattern]

    @classmethod
    def of(cls, marginals: Sequence[Marginal], data: PreparedData, n_obs: float) -> "ZeroPatterns":
        """Return the suspected patterns of zeros: rules that far fewer rows break than under independence.

        One such rule is that a cost is positive only where a count is. This is a quick count, with wide limits. It
        ignores covariates, and uses the subsample if there is one. Its counts are scaled up to the `n_obs` rows of the
        whole data.
        """
        can_be_zero = tuple(i for i, marginal in enumerate(marginals) if _can_be_zero(marginal))
        if len(marginals) < 2 or not can_be_zero:
            return cls(marginals, data, suspected=())

        source = data.source if data.search_sample is None else data.search_sample
        tally = source.reduce(partial(_tally, marginals, can_be_zero))
        scale = n_obs / tally.n_rows
        suspected = []
        for pattern, counts in _crude_counts(tally, can_be_zero).items():
            scaled_counts = ExceptionCounts(scale * counts.observed, scale * counts.expected)
            if scaled_counts.show_pattern(slack=_SCREENING_SLACK):
                suspected.append(pattern)
        return cls(marginals, data, suspected)

    def observed_only_where_positive(self) -> list[tuple[int, int]]:
        """Return the positions (response, cause) of each response that is observed only where another one is positive.

        Each suspected pattern is confirmed on all rows, and a response gets the first cause that is confirmed.
        """
        causes: dict[int, int] = {}
        for pattern in self._suspected_of_rule(ZeroRule.OBSERVED_ONLY_WHERE_POSITIVE):
            response, cause = pattern.responses
            if response not in causes and self._count_exceptions(pattern).show_pattern():
                causes[response] = cause
        return list(causes.items())

    def findings(self, copula: Copula) -> list[Finding]:
        """Return a finding for each pattern of zeros in the data that the model, with this copula, does not reproduce.

        A response may be observed only where another is positive, or be positive only there, or no row may be all zero.
        The copula can explain only the second pattern. The other two are tested against independent responses.
        """
        findings = [self._unobserved_finding(*pair) for pair in self.observed_only_where_positive()]
        texts = self._nested_texts(copula)
        for pattern in self._suspected_of_rule(ZeroRule.NEVER_ALL_ZERO):
            # The fitted copula is no yardstick here: it turns negative in order to explain the absent rows.
            counts = self._count_exceptions(pattern)
            if counts.show_pattern():
                texts.append(self._no_empty_rows_text(pattern, counts))
        return findings + [Finding(FindingKind.PATTERN_OF_ZEROS, text) for text in texts]

    def _suspected_of_rule(self, rule: ZeroRule) -> list[ZeroPattern]:
        """Return the patterns of zeros with this rule that the quick count has not ruled out."""
        return [pattern for pattern in self.suspected if pattern.rule is rule]

    def _count_exceptions(self, pattern: ZeroPattern, copula: Copula | None = None) -> ExceptionCounts:
        """Return how many rows break a pattern of zeros, and how many the model expects to, from a pass over all rows.

        The copula serves only the rule that one response is positive only where another is. For the other rules, or
        without a copula, the responses are taken as independent.
        """
        return self.data.source.reduce(partial(_block_exceptions, self.marginals, pattern, copula))

    def _nested_texts(self, copula: Copula) -> list[str]:
        """Return a warning for each response that is positive only where another is, unless the copula explains that.

        A response gets at most one cause, and two responses that each follow the other are reported once. If their
        zeros coincide exactly, no copula counts as an explanation.
        """
        patterns = self._suspected_of_rule(ZeroRule.POSITIVE_ONLY_WHERE_POSITIVE)
        # Amounts come first, so that a cost is said to follow its count and not the reverse.
        patterns.sort(key=lambda pattern: self._is_count(pattern.responses[0]))
        reported_causes: dict[int, int] = {}
        texts = []
        for pattern in patterns:
            response, cause = pattern.responses
            if response in reported_causes or reported_causes.get(cause) == response:
                continue

            counts = self._count_exceptions(pattern)
            reverse = ZeroPattern(pattern.rule, (cause, response))
            zeros_coincide = False
            if counts.observed == 0 and reverse in patterns:
                zeros_coincide = self._count_exceptions(reverse).observed == 0
            # A strong copula can keep one response within another. Only a degenerate one makes their zeros coincide, so
            # coinciding zeros are compared with independence.
            if not zeros_coincide:
                counts = self._count_exceptions(pattern, copula)

            if counts.show_pattern():
                reported_causes[response] = cause
                texts.append(self._nested_text(response, cause, zeros_coincide, counts))
        return texts

    def _is_count(self, position: int) -> bool:
        """Return whether the response at this position is a count, and not an amount."""
        return self.marginals[position].main_glm.spec.family.discrete

    def _unobserved_finding(self, response: int, cause: int) -> Finding:
        """Return the finding that response number `response` is observed only where response `cause` is positive.

        Usually the response is an average cost, which is missing without a claim. The finding then marks its total over
        policies as no estimate of their cost. If it is never missing, then its exposure is zero in those rows, as a
        claim count is.
        """
        name = self.marginals[response].name
        cause_name = self.marginals[cause].name
        remedy = remedy_for_an_average(self.marginals[cause])
        exposure = self.marginals[response].main_glm.spec.exposure
        if exposure is not None and not has_missing_values(self.marginals[response], self.data):
            text = (
                f"The exposure {exposure.name!r} of {name!r} is positive only where {cause_name!r} is, as a count of "
                f"claims is. Predictions and draws of {name!r} read that exposure from the data, and do not follow "
                f"{cause_name!r}. The coefficients are not affected. {remedy}"
            )
            return Finding(FindingKind.PATTERN_OF_ZEROS, text)
        text = (
            f"{name!r} is observed only where {cause_name!r} is positive, as an average cost is. The model predicts "
            f"and draws {name!r} also where {cause_name!r} is zero, so its sum over policies is not the cost of a "
            f"book. {remedy}"
        )
        return Finding(FindingKind.PATTERN_OF_ZEROS, text, (name_of_total(name),))

    def _nested_text(self, response: int, cause: int, zeros_coincide: bool, counts: ExceptionCounts) -> str:
        """Return the warning that the response at position `response` is positive only where that at `cause` is.

        `zeros_coincide` says whether the reverse holds too, and `counts` are the rows that break the rule. If the cause
        is a count, the remedy is to make the response conditional on it.
        """
        name = self.marginals[response].name
        cause_name = self.marginals[cause].name
        if zeros_coincide:
            symptom = f"{name!r} is positive in exactly the same rows as {cause_name!r}."
        else:
            symptom = (
                f"{name!r} is positive only where {cause_name!r} is: the data have {counts.observed:,.0f} exceptions, "
                f"and the model expects {counts.expected:,.0f}."
            )

        cause_expression = node_text(self.marginals[cause].main_glm.spec.response.node)
        if self._is_count(cause):
            spec = self.marginals[response].main_glm.spec
            remedy = _remedy_for_a_total(spec, cause_expression, every_claim_is_paid=zeros_coincide)
        else:
            condition = f"{cause_expression} > 0"
            remedy = f"Fit the amounts with where={condition!r}, and the chance of a claim in a margin of its own."
        return (
            f"{symptom} The copula does not keep this rule, so draws can have {name!r} without {cause_name!r}, and the "
            f"dependence between their sizes is distorted. The mean of each response is not affected. {remedy}"
        )

    def _no_empty_rows_text(self, pattern: ZeroPattern, counts: ExceptionCounts) -> str:
        """Return the warning that (almost) no row is zero in all of the pattern's responses.

        `counts` has the number of such rows in the data, and the number that independent responses would give.
        """
        names = listing(self.marginals[i].name for i in pattern.responses)
        how_many = "Almost no" if counts.observed else "No"
        if self.marginals[pattern.responses[0]].main_glm.spec.per_claim is not None:
            return (
                f"{how_many} claim is zero in all of {names}, where independent parts would give "
                f"{counts.expected:,.0f} such claims. So claims without a payment seem not to be recorded. The "
                "dependence of the parts then comes out too low or negative, and some drawn claims are zero in every "
                "part. The premium of each part is not affected. Add the nil claims to the table and to the counts. "
                f"If there are none, price the whole claim as one margin, as in "
                f"'I({' + '.join(self.marginals[i].name for i in pattern.responses)}) ~ …'."
            )
        return (
            f"{how_many} row is zero in all of {names}, where independent responses "
            f"would give {counts.expected:,.0f} such rows. This happens in a table of claims, which has a row only if "
            "some response is positive. The dependence then comes out too low or negative, and some draws are zero in "
            "every response. The mean of each response in a row of this table is not affected. Add the rows without "
            "any claim, or fit each combination of positive responses apart, with where."
        )


def _remedy_for_a_total(spec: GlmSpec, count: str, every_claim_is_paid: bool) -> str:
    """Return the advice on how to make the response of the GLM `spec` conditional on a count of claims.

    `count` is that count as the user writes it. If `every_claim_is_paid`, the response is positive wherever the count
    is, and needs no model of occurrence.
    """
    advice = f"Give the margin of {spec.name!r}"
    if spec.family.discrete:
        return f"{advice} exposure={count!r} and the binomial family, without occurrence."
    advice += f" exposure={count!r}"
    if every_claim_is_paid:
        return f"{advice}, without occurrence."
    if spec.family.zero_mass:
        return f"{advice}."
    return f"{advice}. Keep occurrence, which then gives the chance that a claim is paid."


def remedy_for_an_average(cause: Marginal) -> str:
    """Return the advice for a response that is observed only where the response of `cause` is positive.

    If the cause is a count, the advice is to model the total cost given that count. Otherwise it is to fit only the
    rows where the cause is positive.
    """
    spec = cause.main_glm.spec
    if spec.family.discrete:
        return (
            f"For a cost and its count, model each policy's total cost with exposure={node_text(spec.response.node)!r}."
        )
    condition = f"{node_text(spec.response.node)} > 0"
    return f"For the amounts of a claim, fit the rows that have one, with where={condition!r}."


def has_missing_values(marginal: Marginal, data: PreparedData) -> bool:
    """Return whether the response's column has a NaN in any row of `data`. It takes one pass."""
    return bool(data.source.reduce(partial(_count_missing, marginal.main_glm.spec.response.key)))


def _count_missing(key: str, block: Block) -> int:
    """Return how many of a block's rows have NaN in the column `key`."""
    return int(np.isnan(np.asarray(block.columns[key])).sum())


def _can_be_zero(marginal: Marginal) -> bool:
    """Return whether the margin gives a response of exactly zero a positive probability.

    Its first GLM decides, which in a margin of two parts is that of occurrence.
    """
    spec = marginal.glms[0].spec
    has_atoms = spec.family.discrete or spec.family.zero_mass
    return has_atoms and spec.truncated is None and bool(spec.family.support.contains(np.zeros(1))[0])


def _observed_and_zero(marginals: Sequence[Marginal], block: Block) -> tuple[Array, Array]:
    """Return two masks of shape (responses, rows): where each response is observed, and where it is observed as zero.

    A response counts as observed in the rows that its margin was fitted to.
    """
    is_observed = np.zeros((len(marginals), block.n_rows), bool)
    is_zero = np.zeros((len(marginals), block.n_rows), bool)
    for k, marginal in enumerate(marginals):
        spec = marginal.glms[0].spec
        fitted_rows = spec.informative_rows(block).index
        if fitted_rows is None:
            is_observed[k] = True
        else:
            is_observed[k, fitted_rows] = True
        is_zero[k] = is_observed[k] & (np.asarray(block.columns[spec.response.key]) == 0)
    return is_observed, is_zero


def _probability_of_zero(marginal: Marginal, block: Block) -> Array:
    """Return each row's P(Y = 0) under the fitted margin, kept a little away from 0 and 1.

    It has no meaning in rows that the margin was not fitted to.
    """
    glm = marginal.glms[0]
    rows = glm.spec.informative_rows(block)
    _, log_probability = glm.distribution(rows).bounds(np.zeros(rows.y.size))
    probability = np.exp(scatter_rows(log_probability, rows.index, block.n_rows))
    return np.clip(probability, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)


class _Tally(NamedTuple):
    """Counts of rows, by which responses are observed, zero or positive. Those of several blocks add up.

    Attributes:
        n_rows: All the rows.
        observed_observed: Entry (i, j) counts the rows where response i is observed and response j is observed.
        observed_zero: The rows where i is observed and j is zero.
        positive_observed: The rows where i is positive and j is observed.
        positive_zero: The rows where i is positive and j is zero.
        all_observed: The rows that have all the responses that can be zero.
        all_zero: The rows where all of those are zero.
    """

    n_rows: float
    observed_observed: Array
    observed_zero: Array
    positive_observed: Array
    positive_zero: Array
    all_observed: float
    all_zero: float


def _tally(marginals: Sequence[Marginal], can_be_zero: Sequence[int], block: Block) -> _Tally:
    """Return one block's counts of rows, with their repeats, by which responses are observed, zero or positive.

    `can_be_zero` are the positions of the responses whose margins allow a zero.
    """
    is_observed, is_zero = _observed_and_zero(marginals, block)
    repeats = 1.0 if block.repeat_counts is None else block.repeat_counts.astype(float)
    observed_rows = is_observed * repeats
    positive_rows = (is_observed & ~is_zero) * repeats
    are_all_observed = is_observed[list(can_be_zero)].all(axis=0)
    are_all_zero = is_zero[list(can_be_zero)].all(axis=0)
    return _Tally(
        n_rows=block.n_rows_with_repeats,
        observed_observed=observed_rows @ is_observed.T,
        observed_zero=observed_rows @ is_zero.T,
        positive_observed=positive_rows @ is_observed.T,
        positive_zero=positive_rows @ is_zero.T,
        all_observed=float(np.sum(are_all_observed * repeats)),
        all_zero=float(np.sum(are_all_zero * repeats)),
    )


def _crude_counts(tally: _Tally, can_be_zero: tuple[int, ...]) -> dict[ZeroPattern, ExceptionCounts]:
    """Return the number of rows that break each possible pattern of zeros, with the number expected by chance.

    The expected number is for independent responses without covariates, each with its overall share of zeros in the
    `tally`. A pair's patterns are left out if they are often broken, or if the rule that one response is observed only
    where another is positive explains them.
    `can_be_zero` are the positions of the responses whose margins allow a zero.
    """
    share_of_zeros = np.diag(tally.observed_zero) / np.maximum(np.diag(tally.observed_observed), 1)
    counts = {}
    zero_rows_cannot_be_complete = False
    # Only a pair that breaks one of its rules less often than a screening allows can matter, and most do not.
    allowed_share = _TOLERATED_SHARE * _SCREENING_SLACK * share_of_zeros
    is_rare = tally.observed_zero <= allowed_share * tally.observed_observed
    is_rare |= tally.positive_zero <= allowed_share * tally.positive_observed
    for response, cause in np.argwhere(is_rare).tolist():
        if response == cause or cause not in can_be_zero:
            continue
        pair = (response, cause)
        observed_despite_zero = ExceptionCounts(
            observed=tally.observed_zero[pair], expected=tally.observed_observed[pair] * share_of_zeros[cause]
        )
        counts[ZeroPattern(ZeroRule.OBSERVED_ONLY_WHERE_POSITIVE, pair)] = observed_despite_zero
        if response not in can_be_zero:
            continue

        # If the response is not even observed where the cause is zero, then it cannot be positive there. Nor can a row
        # be observed as zero in both.
        if observed_despite_zero.observed > _TOLERATED_SHARE * observed_despite_zero.expected:
            counts[ZeroPattern(ZeroRule.POSITIVE_ONLY_WHERE_POSITIVE, pair)] = ExceptionCounts(
                observed=tally.positive_zero[pair], expected=tally.positive_observed[pair] * share_of_zeros[cause]
            )
        elif observed_despite_zero.show_pattern():
            zero_rows_cannot_be_complete = True

    if len(can_be_zero) > 1 and not zero_rows_cannot_be_complete:
        expected = tally.all_observed * share_of_zeros[list(can_be_zero)].prod()
        counts[ZeroPattern(ZeroRule.NEVER_ALL_ZERO, can_be_zero)] = ExceptionCounts(tally.all_zero, expected)
    return counts


def _block_exceptions(
    marginals: Sequence[Marginal], pattern: ZeroPattern, copula: Copula | None, block: Block
) -> ExceptionCounts:
    """Return how many of a block's rows break a pattern of zeros, and the sum of the rows' probabilities of doing so.

    Only the rows in which all of the pattern's responses are observed count. The `copula` serves only the rule that
    one response is positive only where another is. Otherwise, or if it is None, the responses are taken as independent.
    """
    pattern_marginals = [marginals[i] for i in pattern.responses]
    is_observed, is_zero = _observed_and_zero(pattern_marginals, block)
    is_complete = is_observed.all(axis=0)
    if not is_complete.any():
        return ExceptionCounts(observed=0.0, expected=0.0)

    if pattern.rule is ZeroRule.NEVER_ALL_ZERO:
        is_exception = is_zero.all(axis=0)
        probability = np.prod([_probability_of_zero(marginal, block) for marginal in pattern_marginals], axis=0)
    elif pattern.rule is ZeroRule.OBSERVED_ONLY_WHERE_POSITIVE:
        _, cause_marginal = pattern_marginals
        _, cause_is_zero = is_zero
        is_exception = cause_is_zero
        probability = _probability_of_zero(cause_marginal, block)
    else:
        response_is_zero, cause_is_zero = is_zero
        is_exception = ~response_is_zero & cause_is_zero
        probability = _probability_of_first_without_second(marginals, pattern, copula, block)
    return ExceptionCounts(
        observed=weighted_sum(np.where(is_complete, is_exception, 0.0), block.repeat_counts),
        expected=weighted_sum(np.where(is_complete, probability, 0.0), block.repeat_counts),
    )


def _probability_of_first_without_second(
    marginals: Sequence[Marginal], pattern: ZeroPattern, copula: Copula | None, block: Block
) -> Array:
    """Return each row's probability that the pattern's first response is positive and its second is zero.

    With p = P(Y = 0), that is the copula's probability of u₁ > p₁ and u₂ ≤ p₂, whatever the other responses are. The
    copula's likelihood on that box is the ratio of this to (1 − p₁) p₂, which is the result if `copula` is None.
    """
    first, second = pattern.responses
    p_first_is_zero = _probability_of_zero(marginals[first], block)
    p_second_is_zero = _probability_of_zero(marginals[second], block)
    if_independent = (1 - p_first_is_zero) * p_second_is_zero
    if copula is None:
        return if_independent

    # The bounds are logs of uniforms.
    box = [unobserved(block.n_rows) for _ in marginals]
    box[first] = Bounds(np.log(p_first_is_zero), np.zeros(block.n_rows))
    box[second] = Bounds(np.full(block.n_rows, -np.inf), np.log(p_second_is_zero))
    ratio = np.nan_to_num(np.exp(copula.box_log_likelihood(box)))
    return if_independent * ratio
