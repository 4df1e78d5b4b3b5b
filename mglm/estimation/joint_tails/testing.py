"""The test of a fitted copula on observed rows, and its table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.copulas.factors.subsets import factor_copula_of
from mglm.data.block import Block
from mglm.data.reductions import distinct_rows
from mglm.data.source import Source
from mglm.distributions.copulas import factor_links
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError
from mglm.estimation.joint_tails.events import TAILS, ObservedResponse, joined_margins
from mglm.estimation.joint_tails.pairs import (
    PairInTail,
    ResponsePair,
    all_pairs,
    groups_of,
    has_costly_scores,
    is_conditional,
)
from mglm.estimation.joint_tails.samples import (
    AT_LEAST_TWO,
    evenly_by_weight,
    sizes_of_strata,
    strata_by_observed,
    stratified_sample,
)
from mglm.estimation.joint_tails.simulation import simulated_rows
from mglm.estimation.joint_tails.statistics import JointTailTest, LineTest
from mglm.estimation.result import ModelResult
from mglm.formula.variables import Variable
from mglm.numerics import Array

# The tails that the table may have, from the thinnest on.
_SHARES = (0.01, 0.02, 0.05, 0.1, 0.2)
# The two tails of a larger share would overlap.
_MAX_SHARE = 0.5
# The table takes the first share that expects so many rows of a pair at each end. Twice as many would then stand out.
_MIN_EXPECTED = 15
# If the tails of that share are only "no claim" and "any claim", a thinner one is taken that expects so many rows.
_MIN_EXPECTED_BEYOND_ANY_CLAIM = 2
# That is so if the two tails leave out less than this probability.
_MAX_PROBABILITY_BETWEEN_TAILS = 1e-9
# A joint tail in which fewer rows are expected is as good as empty. More draws would tell nothing of it.
_MIN_EXPECTED_TO_SIMULATE = 1e-3
# The expected rows are needed only roughly, so they come from so many pairs.
_N_PAIRS_FOR_SHARE = 10
# The simulation has the covariates of so many rows with no observed response, with one, and with two or more.
_SAMPLE_SIZES = np.array([0, 512, 2048])
# They are chosen from so many times as many.
_OVERSAMPLING = 4
# Rows are those of the fit if they give each margin its log-likelihood, to this relative tolerance.
_SAME_LOGLIK_TOLERANCE = 1e-7
# And a refit to them must not move an expected number by more than so many standard deviations.
_MAX_DRIFT = 2.0


class _Census(NamedTuple):
    """The `sizes` of the strata by the number of observed responses, and each margin's rows and log-likelihood."""

    sizes: Array
    n_observed: Array
    logliks: Array


def stack_of_joined(result: ModelResult, marginals: tuple[Marginal, ...] = ()) -> Stack:
    """Return the model's copula within a row, with only the margins that it joins, or `marginals` in their place."""
    stack = result.stack
    marginals = marginals or tuple(stack.joined_marginals)
    return replace(stack, marginals=marginals, joined=tuple(range(stack.dim)), across=None, size_copula=None, shocks=())


def stack_of_members(stack: Stack, members: Sequence[int]) -> Stack:
    """Return the model of some of a factor copula's responses, in which the copula counts as given.

    `stack` has no margins but those that the copula joins, and `members` are positions among them.
    """
    links = factor_links(stack.copula)
    assert links is not None
    return replace(
        stack,
        marginals=tuple(stack.marginals[member] for member in members),
        joined=tuple(range(len(members))),
        copula=factor_copula_of(links, members),
        free_indices=(),
    )


@dataclass(frozen=True, eq=False)
class CopulaTrial:
    """A fitted copula with observed rows to test it on.

    Attributes:
        stack: The model, with only the margins that the copula joins.
        is_joint: Whether all the parameters were estimated together.
        source: The rows.
        cluster_keys: The columns whose rows may be dependent, or none.
        sample: A few thousand of the rows, weighted to stand for all. It is None if no row has two responses.
        held_out_ratio: The number of the rows over that of the fit's, or None if they are the fit's own rows.
        has_selection: Whether the fit lets one response decide if another is missing, and some are missing.
    """

    stack: Stack
    is_joint: bool
    source: Source[Block]
    cluster_keys: Sequence[Variable]
    sample: Block | None
    held_out_ratio: float | None
    has_selection: bool

    @classmethod
    def of(
        cls,
        result: ModelResult,
        source: Source[Block],
        cluster_keys: Sequence[Variable],
        are_rows_of_fit: bool = False,
        marginals: tuple[Marginal, ...] = (),
    ) -> "CopulaTrial":
        """Return the trial of a model on these rows, after passes that count them and take a sample.

        Unless the caller knows that they `are_rows_of_fit`, the first pass finds that out, and refuses any row that
        the fit cannot rate. Any `marginals` take the place of those that the copula joins.
        """
        stack = stack_of_joined(result, marginals)
        census = source.reduce(partial(_census_of_block, stack, are_rows_of_fit))
        n_rows = census.sizes.sum()
        if not are_rows_of_fit and not cluster_keys and all(marginal.can_be_zero for marginal in stack.marginals):
            # Most rows have no claim, and many of those are alike.
            source = distinct_rows(source)

        fitted_logliks = [result.margins[i].loglik for i in result.stack.joined]
        are_rows_of_fit = are_rows_of_fit or np.allclose(census.logliks, fitted_logliks, _SAME_LOGLIK_TOLERANCE, 0)
        return cls(
            stack=stack,
            is_joint=result.is_joint,
            source=source,
            cluster_keys=cluster_keys,
            sample=_sample_of_rows(stack, source, census.sizes) if census.sizes[AT_LEAST_TWO] else None,
            held_out_ratio=None if are_rows_of_fit else n_rows / result.n_obs,
            has_selection=result.is_joint and bool((census.n_observed < n_rows).any()),
        )

    def of_members(self, members: Sequence[int]) -> "CopulaTrial":
        """Return the trial of some of a factor copula's responses, on the fit's own rows. It draws only those."""
        return replace(self, stack=stack_of_members(self.stack, members))

    def _responses_of_sample(self) -> list[ObservedResponse]:
        """Return each response on the rows of the sample."""
        sample = self.sample
        assert sample is not None
        return [
            sample.remember(("observed", marginal), partial(ObservedResponse, marginal, sample))
            for marginal in self.stack.marginals
        ]

    def repeats_the_fit(self, share: float) -> bool:
        """Return whether the tails of this share are only "no claim" and "any claim", which the estimates match."""
        if not self.stack.free_indices or self.held_out_ratio is not None:
            return False
        for response in self._responses_of_sample():
            between_tails = 1 - sum(response.tail(share, is_upper).probability for is_upper in TAILS)
            if np.any(between_tails * response.is_observed > _MAX_PROBABILITY_BETWEEN_TAILS):
                return False
        return True

    def expected_rows(self, pairs: Sequence[ResponsePair], share: float) -> Array:
        """Return about how many rows the copula expects in each joint tail of a typical one of these pairs."""
        sample = self.sample
        assert sample is not None
        copula = self.stack.copula_on(sample)
        responses = self._responses_of_sample()
        box = [response.side for response in responses]

        expected = np.zeros((len(pairs), len(TAILS)))
        for k, pair in enumerate(pairs):
            weights = sample.repeat_counts * responses[pair.first].is_observed * responses[pair.second].is_observed
            for is_upper in TAILS:
                tails = [responses[position].tail(share, is_upper).bounds for position in pair]
                in_tail = PairInTail(copula, box, pair, tails, is_upper)
                expected[k, int(is_upper)] = weights @ in_tail.joint_probability(in_tail.probabilities)
        return expected.mean(axis=0)

    def test(
        self, pairs: Sequence[ResponsePair], share: float, n_expected: Array, rng: np.random.Generator
    ) -> list[LineTest]:
        """Return the test of each pair in the tails of this `share`, and with several pairs that of their sum.

        `n_expected` is the result of `expected_rows`, which says how many rows must be simulated.
        """
        assert self.sample is not None
        has_two = strata_by_observed(self.stack.marginals, self.sample) == AT_LEAST_TWO
        n_rows = self.sample.repeat_counts_or_ones[has_two].sum()
        joint_probability = n_expected.min(where=n_expected > _MIN_EXPECTED_TO_SIMULATE, initial=n_rows) / n_rows
        simulated = simulated_rows(self.stack, self.sample, share, joint_probability, rng)

        groups = list(groups_of(self.stack, pairs, self.is_joint))
        test = JointTailTest(self.stack, groups, share, self.is_joint, self.held_out_ratio)
        if has_costly_scores(self.stack.copula):
            test = test.without_scores()
        try:
            test = test.calibrated(simulated)
        except MglmError:
            # A simulated row can have more claims than any observed one, and too many for the copula's likelihood.
            test = test.without_scores().calibrated(simulated)
        return test.on(self.source, self.cluster_keys, self.has_selection)


def _census_of_block(stack: Stack, are_rows_of_fit: bool, block: Block) -> _Census:
    """Return a block's counts of rows. Unless they `are_rows_of_fit`, check them and work out their likelihood too."""
    marginals = stack.marginals
    logliks = np.zeros(len(marginals))
    if block.n_rows and not are_rows_of_fit:
        for k, marginal in enumerate(marginals):
            marginal.check_observed(block)
            logliks[k] = marginal.loglik(block).sum()
    n_observed = [marginal.observed_rows(block).block.n_rows_with_repeats for marginal in marginals]
    return _Census(sizes_of_strata(partial(strata_by_observed, marginals), block), np.array(n_observed), logliks)


def _sample_of_rows(stack: Stack, source: Source[Block], sizes: Array) -> Block:
    """Return a sample of the rows that have an observed response. Within a stratum, all its rows have one weight.

    The strata are by the number of observed responses, and have these `sizes`. So the rows that have two are well
    represented, however few they are.
    """
    strata = partial(strata_by_observed, stack.marginals)
    candidates = stratified_sample(source, strata, _OVERSAMPLING * _SAMPLE_SIZES / np.maximum(sizes, 1))
    stratum_of_row = strata(candidates)

    positions = []
    weights = []
    for stratum in np.unique(stratum_of_row):
        n_chosen = _SAMPLE_SIZES[stratum]
        positions.append(evenly_by_weight(candidates.repeat_counts_or_ones * (stratum_of_row == stratum), n_chosen))
        weights.append(np.full(n_chosen, sizes[stratum] / n_chosen))
    return replace(candidates.take(np.concatenate(positions)), repeat_counts=np.concatenate(weights), unit_column=None)


def table_of_tests(
    result: ModelResult,
    source: Source[Block],
    cluster_keys: Sequence[Variable],
    rng: np.random.Generator,
    share: float | None = None,
    marginals: tuple[Marginal, ...] = (),
) -> pd.DataFrame:
    """Return the observed and expected rows in each pair's joint tails, with a p-value, and a last row `all`.

    The probability of the tails is in `attrs["share"]`.

    Args:
        result: The fitted model.
        source: Observed rows, which may be those of the fit.
        cluster_keys: The columns whose rows may be dependent, or none.
        rng: The source of the simulated rows.
        share: The nominal probability of each tail. None stands for the thinnest that expects enough rows.
        marginals: Under shocks, the margins that the copula joins, given the factors in the rows.
    """
    if share is not None and not (isinstance(share, Real) and 0 < share <= _MAX_SHARE):
        raise MglmError(
            f"share must be a number above 0 and at most {_MAX_SHARE}, such as 0.005 for the tails beyond 0.5% and "
            f"99.5%, not {share!r}."
        )
    names = [margin.name for margin in joined_margins(result)]
    trial = CopulaTrial.of(result, source, cluster_keys, marginals=marginals)
    if trial.sample is None:
        raise MglmError("No row has two observed responses to test the copula on. Check the data and where.")

    pairs = all_pairs(len(names))
    direct_pairs = [pair for pair in pairs if not is_conditional(trial.stack.copula, pair)]
    typical_pairs = direct_pairs[:: 1 + len(direct_pairs) // _N_PAIRS_FOR_SHARE]
    if share is None:
        share = _share_with_enough_rows(trial, typical_pairs)

    n_expected = trial.expected_rows(typical_pairs, share)
    lines = trial.test(pairs, share, n_expected, rng)
    if max(line.drift for line in lines) > _MAX_DRIFT:
        # These rows have the fit's margins but another dependence, as when a column has been shuffled.
        lines = replace(trial, held_out_ratio=1.0).test(pairs, share, n_expected, rng)

    of_pairs = lines[: len(pairs)]
    of_sum = lines[-1]
    # One pair may be far off, or all pairs a little. The test of all looks for both.
    p_value_of_all = _simes([_simes([line.p_value for line in of_pairs]), of_sum.p_value])
    lines = [*of_pairs, of_sum._replace(p_value=p_value_of_all)]

    labels = [f"{names[pair.first]}, {names[pair.second]}" for pair in pairs]
    table = pd.DataFrame(index=pd.Index([*labels, "all"], name="pair"))
    for k, tail in enumerate(["lower", "upper"]):
        table[f"{tail}_observed"] = [line.observed[k] for line in lines]
        table[f"{tail}_expected"] = [line.expected[k] for line in lines]
    table["p_value"] = [line.p_value for line in lines]
    table.attrs["share"] = share
    return table


def _share_with_enough_rows(trial: CopulaTrial, pairs: Sequence[ResponsePair]) -> float:
    """Return the thinnest share in which the copula expects enough rows at each end, or else the widest.

    If that share only repeats the fit, the result is the widest that does not, provided that it expects a few rows.
    """
    informative_share = None
    for share in _SHARES:
        n_expected = trial.expected_rows(pairs, share).min()
        if trial.repeats_the_fit(share):
            return informative_share or share
        if n_expected >= _MIN_EXPECTED:
            break
        if n_expected >= _MIN_EXPECTED_BEYOND_ANY_CLAIM:
            informative_share = share
    return share


def joined_tables_of_tests(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return one table of tests from that of the copula, and perhaps that of the size copula after it.

    The last row `all` has the sums over both, and Simes's p-value for both. The size copula's tails may have another
    probability, which is then in `attrs["size_share"]`.
    """
    if len(tables) == 1:
        return tables[0]
    last_rows = pd.concat([table.tail(1) for table in tables])
    joined = pd.concat([table.head(-1) for table in tables])
    joined.loc["all"] = last_rows.sum()
    joined.loc["all", "p_value"] = _simes(last_rows["p_value"].tolist())
    of_copula, of_sizes = tables
    joined.attrs = {"share": of_copula.attrs["share"], "size_share": of_sizes.attrs["share"]}
    return joined


def _simes(p_values: Sequence[float]) -> float:
    """Return the p-value of Simes (1986) for all of m hypotheses: the least m·p(k)/k over the sorted p-values."""
    ranks = np.arange(1, len(p_values) + 1)
    return float(np.min(np.sort(p_values) * len(p_values) / ranks))
