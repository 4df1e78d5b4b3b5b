"""Parameter risk: a set of parameters for each draw of a book."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.actuarial.portfolio.simulation.centring import MAX_LOG_STANDARD_ERROR, Centring
from mglm.actuarial.portfolio.simulation.dispersions import align_dispersion_with_power
from mglm.actuarial.portfolio.simulation.ridges import LikelihoodRidge, may_have_a_ridge
from mglm.data.block import Block, RowsError
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import lacks_moment
from mglm.errors import MglmError, counted
from mglm.estimation.book import Book
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# The rows of a block on which each draw's tail is judged. Most families have one tail index for all rows.
_ROWS_FOR_TAILS = 256
# The share of a response's premium that may lie on policies whose mean cannot be drawn.
_MAX_UNDRAWABLE_SHARE = 0.05
# If so many draws in a row give a copula that is not valid, the last is shrunk towards the estimate until it is valid.
_MAX_ATTEMPTS = 30
# Each step of that shrinks the copula's change by this factor, and so many steps leave next to nothing of it.
_SHRINKAGE = 0.8
_MAX_SHRINKING_STEPS = 100
# The part of a seed that sets the random numbers of the parameters apart from those of the claims and the terms.
_PARAMETER_STREAM = 1


class ParameterDraws(NamedTuple):
    """The parameters of several draws of one block.

    Attributes:
        block: The block with the centring offsets, which the drawn parameters need.
        stacks: All the model's parameters, in each draw.
        normal_changes: The normal draws behind them, as changes from the fit. They are (draws, parameters).
    """

    block: Block
    stacks: list[Stack]
    normal_changes: Array


@dataclass(frozen=True, eq=False)
class ParameterRisk:
    """The sampling distribution of a fit's parameters, from which each draw of a book takes one set.

    Attributes:
        book: The fitted model, with the options of the prediction.
        fitted: All the fitted parameters.
        covariance: The covariance of their vector.
        root_seed: The seed of the simulation.
    """

    book: Book
    fitted: Stack
    covariance: Covariance
    root_seed: int

    @cached_property
    def _centring(self) -> Centring:
        """The offsets that keep each row's mean, averaged over the draws, at its fitted value."""
        return Centring(self.book, self.fitted, self.covariance)

    def draw(self, block: Block, draws: range) -> ParameterDraws:
        """Return the model's parameters in each of these numbered draws, for one block of rows.

        They start as normal draws around the fit. A GLM whose likelihood may have a curved ridge has its draws moved
        back onto that ridge. Every GLM gets an offset that cancels the bias which random coefficients give a mean. The
        result also has the block with the columns of those offsets, and the normal draws as they were at first.
        """
        stack = self._centring.stack
        centred_block = self._centring.with_offsets(block)
        pairs = [self._draw_change(draw) for draw in draws]
        normal_changes = np.array([normal for normal, _ in pairs])
        changes = np.array([tempered for _, tempered in pairs])

        ridges = centred_block.remember(self, lambda: list(self._ridges(centred_block)))
        for span, ridge in ridges:
            changes[:, span] = ridge.project(normal_changes[:, span])

        stacks = [stack.at(stack.vector + change) for change in changes]
        return ParameterDraws(centred_block, stacks, normal_changes)

    def undrawable_premiums(self, block: Block) -> Array:
        """Return, for each response, the sum of the fitted means of the rows whose means are too uncertain to draw."""
        return self._centring.undrawable_premiums(block)

    def refuse_undrawable(self, undrawable_premiums: Array, simulated_means: Array) -> None:
        """Refuse a simulation if over 5% of a response's premium is on rows whose means are too uncertain to draw.

        Nearly all draws of such rows are nil. So a response's `simulated_means` stand for the premium of the other
        rows, and its `undrawable_premiums` make up the rest. Any means after those of the responses are ignored.
        """
        for name, undrawable, drawn in zip(self.book.names, undrawable_premiums, simulated_means, strict=False):
            whole_premium = undrawable + abs(drawn)
            if undrawable > _MAX_UNDRAWABLE_SHARE * whole_premium:
                raise MglmError(
                    f"parameter_risk cannot draw {name!r}: policies with a premium of {undrawable:,.4g} have a "
                    f"standard error above {MAX_LOG_STANDARD_ERROR} times their mean, and nearly all their draws would "
                    "be nil. They are far from the fitted rows, or their slope rests on very few claims. Find them "
                    "with predict_interval. Drop or pool the term that causes it, or leave parameter_risk out."
                )

    def has_infinite_mean(self, block: Block, stacks: Sequence[Stack]) -> Array:
        """Return whether each draw's parameters give a margin's claims an infinite mean, as (margins, draws).

        `stacks` has the parameters of each draw. The tail index is checked on an evenly spaced sample of the block's
        rows. Counts, and families with a variance function, are taken always to have a mean.
        """
        is_infinite = np.zeros((len(self.book.margins), len(stacks)), bool)
        for margin, spec in enumerate(self.book.model.specs):
            if spec.family.discrete or traits(spec.named_family).has_variance:
                continue
            stride = max(block.n_rows // _ROWS_FOR_TAILS, 1)
            sample = block.take(slice(None, None, stride))
            one_claim_rows = self.book.distribution(sample).margins.one_claim_block(margin)
            for draw, stack in enumerate(stacks):
                tail_index = stack.marginals[margin].distribution(one_claim_rows).min_tail_index()
                is_infinite[margin, draw] = lacks_moment(tail_index, 1)
        return is_infinite

    def _draw_change(self, draw: int) -> tuple[Array, Array]:
        """Return one normal draw of the change in all parameters, and the same change tempered.

        Tempering reins in the parameters near an end of their range, and keeps a dispersion in step with its variance
        power. The seed depends only on the number of the `draw`, so every block of the book gets the same change. If
        the copula's correlations contradict one another, the change is drawn again. Many uncertain correlations may do
        so in every draw, and the copula's change is then shrunk until they do not.
        """
        rng = np.random.default_rng([self.root_seed, _PARAMETER_STREAM, draw])
        stack = self.fitted
        for _ in range(_MAX_ATTEMPTS):
            normal = self.covariance.draw(rng)
            tempered = stack.temper_change(normal, self.covariance)
            for _, glm, span in stack.spans():
                glm_covariance = self.covariance.take(span)
                tempered[span] = align_dispersion_with_power(glm, glm_covariance, normal[span], tempered[span])

            if _is_valid_change(stack, tempered):
                return normal, tempered

        for _ in range(_MAX_SHRINKING_STEPS):
            tempered[stack.n_margin_parameters :] *= _SHRINKAGE
            if _is_valid_change(stack, tempered):
                return normal, tempered
        raise MglmError("The copula's parameters are too uncertain to draw from. Leave parameter_risk out.")

    def _ridges(self, block: Block) -> Iterator[tuple[slice, LikelihoodRidge]]:
        """Yield, for each GLM whose likelihood may have a curved ridge, its slice of the parameters and that ridge.

        A ridge is a curve of parameters that give nearly the same distribution. It is described on the block's rows
        that have exposure. A GLM without such rows is left out.
        """
        for margin, glm, span in self._centring.stack.spans():
            if not may_have_a_ridge(glm):
                continue
            margins = self.book.distribution(block).margins
            exposed_rows = np.flatnonzero(margins.is_exposed(margin))
            if exposed_rows.size:
                yield span, LikelihoodRidge.of(glm, margins.usual_claim_block(margin).take(exposed_rows))


@contextmanager
def blaming_the_draws() -> Iterator[None]:
    """Reword an error about invalid rows, so that it blames the drawn parameters.

    Use it only for rows that are known to be valid under the fitted parameters.
    """
    try:
        yield
    except RowsError as error:
        raise MglmError(
            "parameter_risk drew coefficients that give some policies no valid distribution, because their errors are "
            "large. Fit with the log link, which has no invalid values; merge thin levels; or leave parameter_risk "
            f"out. Under the drawn coefficients: {error}"
        ) from None


def findings_on_infinite_means(
    names: Sequence[str], has_infinite_mean: Array, fitted_tail_indices: Array
) -> list[Finding]:
    """Return a finding for each margin whose mean is finite as fitted, but infinite under some drawn parameters.

    A simulation with parameter risk draws the parameters from their sampling distribution. The VaR stays finite under
    any of them, and so does a contract's term that has a cap.

    Args:
        names: The name of each margin.
        has_infinite_mean: Whether a draw's parameters give an infinite mean, as (margins, draws).
        fitted_tail_indices: For each margin as fitted, the order from which its moments are infinite.
    """
    findings = []
    for name, is_infinite, tail_index in zip(names, has_infinite_mean, fitted_tail_indices, strict=True):
        if is_infinite.any() and not lacks_moment(tail_index, 1):
            text = (
                f"Margin {name!r}: its tail is so uncertain that in {counted(int(is_infinite.sum()), 'draw')} of "
                f"{is_infinite.size:,} the drawn parameters give an infinite mean. Its simulated mean and TVaR are "
                "then unstable, whatever their errors say. The VaR and capped terms are not affected. Use those, or "
                "fix the tail's parameter, as in family='burr(power=2, shape=1)'."
            )
            findings.append(Finding(FindingKind.OTHER, text))
    return findings


def check_drawable(book: Book) -> None:
    """Refuse parameter risk if the fit has found that some margin's parameter has no estimate or no standard error."""
    findings = (finding for margin in book.margins for finding in margin.findings)
    obstacles = findings_of_kind(
        findings, FindingKind.NO_FINITE_ESTIMATE, FindingKind.UNDETERMINED, FindingKind.SINGULAR_INFORMATION
    )
    if obstacles:
        raise MglmError(
            f"parameter_risk needs an estimate and an error for every parameter. {obstacles[0].text} "
            "Or leave parameter_risk out."
        )


def _is_valid_change(stack: Stack, change: Array) -> bool:
    """Return whether the parameters still make a model after this change, as correlations need not."""
    try:
        stack.at(stack.vector + change)
    except MglmError:
        return False
    return True
