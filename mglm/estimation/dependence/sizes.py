"""The size copula: what it may join, its fit to costs given their counts, and the check of sizes left independent.

Given its count n > 0, a cost has the uniform F(cost | n). A peril without a claim has none, and is missing at random.
So only the policies with claims on two or more perils say anything of the size copula.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import special

from mglm import registry
from mglm.base.bounds import Box
from mglm.base.copula import Copula
from mglm.base.parameters import values_of
from mglm.copulas.independence import is_independence
from mglm.data.block import Block, join_blocks
from mglm.data.reductions import PreparedData
from mglm.data.source import MemorySource
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError, counted, listing, prefix_errors
from mglm.estimation.dependence import ifm
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.fitting import check_joint_fit, with_best_candidate
from mglm.estimation.margins.fitting import FittedGlms
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# The argument of `Model`, with which messages about the size copula start.
SIZE_COPULA = "size_copula"
# With fewer policies that have two sizes, any dependence fits them, and the fit is refused.
_MIN_JOINT_ROWS = 5
# With fewer than this, the sandwich has too few scores, and the copula's errors are too low.
_MIN_ROWS_FOR_ERRORS = 20
# Up to so many such policies are held in memory, so that a search does not read files again and again.
_MAX_ROWS_IN_MEMORY = 1_000_000
# Independence is clearly contradicted if the test rejects it at this level, over all pairs together...
_LEVEL_OF_CLEAR_EVIDENCE = 0.001
# ...and the rank correlation is at least this. A weaker one hardly moves the quantiles of a total.
_MIN_NOTABLE_CORRELATION = 0.1


def is_only_independence(argument: Any) -> bool:
    """Return whether the user's argument `size_copula`, which is one copula or a list, names only independence."""
    items = argument if isinstance(argument, list | tuple) else [argument]
    if any(isinstance(item, str) and item == "auto" for item in items):
        return False
    with prefix_errors(SIZE_COPULA):
        return not asks_for_dependence([registry.copula(item) for item in items])


def refuse_nothing_to_join(specs: Sequence[GlmSpec]) -> NoReturn:
    """Raise the error for a size copula in a model that has no group of sizes, or has several.

    `specs` has the main GLM of each margin.
    """
    roles = Roles.of(specs)
    groups = [listing(specs[margin].name for margin in group) for group in roles.groups_of_sizes]
    if groups:
        raise MglmError(
            f"size_copula joins one group of sizes, and this model has {len(groups)}: {'; '.join(groups)}. Costs given "
            "their counts are one group, and the parts of each kind of claim are another. Fit each group in a model "
            "of its own, or give every peril as a policy's total cost, with exposure."
        )

    per_claim_names = [specs[margin].name for margin in roles.per_claim]
    if len(per_claim_names) > 1:
        raise MglmError(
            f"size_copula has nothing to join: {listing(per_claim_names)} have different counts, so they are not the "
            "parts of one claim. If they are, give them the same per_claim and one table of claims. If they are "
            "different perils, fit each policy's total costs, with exposure in place of per_claim."
        )
    cost_names = [specs[margin].name for margin in (*roles.costs, *roles.per_claim)]
    present = f"only {listing(cost_names)}" if cost_names else "none"
    raise MglmError(
        "size_copula has nothing to join. It takes two or more costs whose exposure is another margin's count, or two "
        f"or more per_claim margins with one count, and this model has {present}. Add such margins, or leave "
        "size_copula out. Any other responses are joined by copula."
    )


def with_size_copula_of_costs(result: ModelResult, copulas: Sequence[Copula], fitted_glms: FittedGlms) -> ModelResult:
    """Return the model with the copula of its costs given their counts, fitted with the margins held fixed (IFM).

    The candidate with the lowest AIC wins. Too few policies with claims on two perils are refused.

    Args:
        result: The fitted margins, of which two or more are costs.
        copulas: The candidates for the size copula.
        fitted_glms: The margins' fits, with the rows that they were fitted to.
    """
    sizes = result.of_sizes
    marginals = sizes.stack.joined_marginals
    on_joint_rows = _on_rows_with_two_sizes(marginals, fitted_glms)

    has_open_parameters = any(np.isnan(values_of(copula, len(marginals))).any() for copula in copulas)
    with prefix_errors(SIZE_COPULA):
        if has_open_parameters:
            _check_enough_rows(marginals, on_joint_rows.n_obs)
            ifm.check_responses(marginals, on_joint_rows)
        elif not on_joint_rows.n_obs:
            # A copula that is given needs no rows, and without any it adds nothing to the likelihood.
            return replace(result, size_estimate=CopulaEstimate(copulas[0], loglik=0.0))
        observations = ifm.pseudo_observations(marginals, on_joint_rows)
        sizes = with_best_candidate(sizes, copulas, observations, regression=None)
        if result.configuration.get("method") == "joint":
            check_joint_fit(sizes, observations)

    rows = counted(on_joint_rows.n_obs, "row")
    sizes.estimate.notes.append(f"It rests on the {rows} with claims on two or more of these costs.")
    if sizes.estimate.with_error and on_joint_rows.n_obs < _MIN_ROWS_FOR_ERRORS:
        text = (
            f"only {rows} have claims on two or more of these costs. The estimate is rough, and its standard error is "
            "too low. The margins are not affected. Add data, or give the dependence yourself, as in "
            "size_copula='gaussian(rho=0.3)'."
        )
        sizes.estimate.findings.append(Finding(FindingKind.THIN_LEVEL, text))
    return with_sizes_of(result, sizes)


def with_sizes_of(result: ModelResult, sizes: ModelResult) -> ModelResult:
    """Return a model whose size copula is the copula of `sizes`, which is a fitted model of its sizes alone."""
    findings = [finding.with_subject(SIZE_COPULA) for finding in sizes.estimate.findings]
    return replace(result, size_estimate=replace(sizes.estimate, findings=findings), size_candidates=sizes.candidates)


def _check_enough_rows(marginals: Sequence[Marginal], n_rows: int) -> None:
    """Refuse to estimate a size copula from so few rows that have claims on two or more of these costs."""
    if n_rows < _MIN_JOINT_ROWS:
        names = listing(marginal.name for marginal in marginals)
        raise MglmError(
            f"the data have {counted(n_rows, 'row')} with claims on two or more of {names}, and at least "
            f"{_MIN_JOINT_ROWS} are needed. Give the dependence yourself, as in size_copula='gaussian(rho=0.3)', or "
            "leave size_copula out."
        )


def rows_with_two_sizes(marginals: Sequence[Marginal], block: Block) -> Block:
    """Return the rows of a block on which two or more of these sizes are observed, which takes a claim on each."""
    n_observed = np.zeros(block.n_rows, np.intp)
    for marginal in marginals:
        observed = marginal.observed_rows(block).index
        n_observed[slice(None) if observed is None else observed] += 1
    return block.take(np.flatnonzero(n_observed > 1))


class _RowCounts(NamedTuple):
    """The numbers of some rows. They add up over blocks.

    Attributes:
        n_rows: The rows, before repeats.
        n_obs: The rows, with their repeats.
        n_observed: For each size, the rows on which it is observed, with their repeats.
    """

    n_rows: int
    n_obs: float
    n_observed: Array


def _count_rows(marginals: Sequence[Marginal], block: Block) -> _RowCounts:
    """Return the number of a block's rows, and the number on which each of these sizes is observed."""
    n_observed = [marginal.observed_rows(block).block.n_rows_with_repeats for marginal in marginals]
    return _RowCounts(block.n_rows, block.n_rows_with_repeats, np.array(n_observed))


def _on_rows_with_two_sizes(marginals: Sequence[Marginal], fitted_glms: FittedGlms) -> FittedGlms:
    """Return the same fits, with only the rows on which two or more of these sizes are observed, and their counts."""
    source = fitted_glms.data.source.map(partial(rows_with_two_sizes, marginals))
    counts = source.reduce(partial(_count_rows, marginals))
    if counts.n_rows <= _MAX_ROWS_IN_MEMORY:
        source = MemorySource(join_blocks(list(source.fetch_blocks())).split(), source.threads)

    fits = {}
    for marginal, n_observed in zip(marginals, counts.n_observed, strict=True):
        spec = marginal.main_glm.spec
        fits[spec] = replace(fitted_glms.fits[spec], n_obs=round(n_observed))
    return replace(fitted_glms, fits=fits, data=PreparedData(source, counts.n_rows), n_obs=round(counts.n_obs))


def asks_for_dependence(copulas: Sequence[Copula]) -> bool:
    """Return whether any of these candidates is a copula other than independence."""
    return not all(is_independence(copula) for copula in copulas)


class _PairSums(NamedTuple):
    """The sums behind the correlation of each pair of uniforms u and v, over the rows on which both are observed.

    Each is a matrix, with a row for u and a column for v. They add up over blocks.
    """

    n_rows: Array
    of_u: Array
    of_u_squared: Array
    of_products: Array


def _pair_sums(marginals: Sequence[Marginal], box_of_block: Callable[[Block], Box], whole_block: Block) -> _PairSums:
    """Return one block's sums for the correlations of the sizes' uniforms. An interval counts as its midpoint."""
    block = rows_with_two_sizes(marginals, whole_block)
    sides = box_of_block(block)
    is_observed = np.array([side.is_observed for side in sides], float)
    u = is_observed * [(np.exp(side.lower) + np.exp(side.upper)) / 2 for side in sides]

    repeats = block.repeat_counts_or_ones
    other_is_observed = (is_observed * repeats).T
    return _PairSums(
        n_rows=is_observed @ other_is_observed,
        of_u=u @ other_is_observed,
        of_u_squared=u**2 @ other_is_observed,
        of_products=u @ (u * repeats).T,
    )


def independence_findings(marginals: Sequence[Marginal], fitted_glms: FittedGlms, is_only_group: bool) -> list[Finding]:
    """Return a finding if the data clearly contradict the independence of these sizes. It takes one pass.

    The test is Spearman's, with the fitted uniforms F(y) in place of ranks. Their correlation r, on the n rows with
    both sizes, is about normal with the variance 1/n under independence. Bonferroni's bound allows for the many pairs.

    Args:
        marginals: The fitted margins of the sizes.
        fitted_glms: The fits with their rows: policies for costs, or claims for the parts of a claim.
        is_only_group: Whether these are the model's only group of sizes, so that `size_copula` would take them.
    """
    sums = fitted_glms.data.source.reduce(partial(_pair_sums, marginals, partial(fitted_glms.box_of, marginals)))
    means = sums.of_u / sums.n_rows
    variances = sums.of_u_squared / sums.n_rows - means**2
    covariances = sums.of_products / sums.n_rows - means * means.T
    correlations = np.nan_to_num(covariances / np.sqrt(variances * variances.T), posinf=0.0, neginf=0.0)

    n_pairs = len(marginals) * (len(marginals) - 1) // 2
    critical_z = -special.ndtri(_LEVEL_OF_CLEAR_EVIDENCE / n_pairs / 2)
    z = np.abs(correlations) * np.sqrt(sums.n_rows)
    is_clear = np.triu((z > critical_z) & (np.abs(correlations) >= _MIN_NOTABLE_CORRELATION), 1)
    if not is_clear.any():
        return []

    first, second = divmod(int(np.argmax(z * is_clear)), len(marginals))
    correlation = correlations[first, second]
    n_others = int(is_clear.sum()) - 1
    others = f" So are those of {counted(n_others, 'more pair')}." if n_others else ""
    direction = "low" if correlation > 0 else "high"
    remedy = "Add size_copula='gaussian', or 'auto'."
    if not is_only_group:
        remedy = "To join them, fit them and their counts in a model of their own, with size_copula='gaussian'."
    text = (
        f"The sizes of claims are taken as independent, but those of {marginals[first].name!r} and "
        f"{marginals[second].name!r} are dependent: their rank correlation is {correlation:.2f}, on the "
        f"{counted(round(sums.n_rows[first, second]), 'row')} with both.{others} Each margin and its premium are not "
        f"affected. High quantiles of their total, and the price of a layer on it, will be too {direction}. {remedy}"
    )
    return [Finding(FindingKind.MISFIT, text)]
