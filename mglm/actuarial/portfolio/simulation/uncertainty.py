"""Parameter risk: a set of parameters for each draw of a book."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mglm.actuarial.portfolio.simulation.centring import MOST_LOG_ERROR, Centring
from mglm.actuarial.portfolio.simulation.dispersions import along_power
from mglm.actuarial.portfolio.simulation.ridges import LikelihoodRidge, may_have_a_ridge
from mglm.data.block import Block, RowsError
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import lacks_moment
from mglm.errors import MglmError, counted
from mglm.estimation.book import Book
from mglm.findings import Finding, Kind, of_kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# The rows of a block on which each draw's tail is judged. Most families have one tail index for all rows.
_ROWS_FOR_TAILS = 256
# The share of a response's premium that may lie on policies whose mean cannot be drawn.
_MOST_UNDRAWABLE = 0.05


@dataclass(frozen=True, eq=False)
class Uncertainty:
    book: Book
    fitted: Stack
    covariance: Covariance
    root: int

    @cached_property
    def _centring(self) -> Centring:
        return Centring(self.book, self.fitted, self.covariance)

    def on(self, block: Block, draws: range) -> tuple[Block, list[Stack], Array]:
        """Return the block as drawn parameters read it, those of each draw, and the normal changes behind them."""
        stack, block = self._centring.stack, self._centring.with_offsets(block)
        changes, tempered = np.stack([self._change(draw) for draw in draws], axis=1)
        for span, ridge in block.remember(self, lambda: list(self._ridges(block))):
            tempered[:, span] = ridge.followed(changes[:, span])
        return block, [stack.at(stack.vector + change) for change in tempered], changes

    def undrawable_premiums(self, block: Block) -> Array:
        """Return each response's premium on the rows whose means are too uncertain to draw."""
        return self._centring.undrawable_premiums(block)

    def refuse_undrawable(self, undrawable_premiums: Array, simulated_means: Array) -> None:
        """Refuse a simulation that lacks much of a premium. The simulated means stand for the other rows' premiums."""
        for name, undrawable, drawn in zip(self.book.names, undrawable_premiums, simulated_means, strict=False):
            whole_premium = undrawable + abs(drawn)
            if undrawable > _MOST_UNDRAWABLE * whole_premium:
                raise MglmError(
                    f"parameter_risk cannot draw {name!r}: policies with a premium of {undrawable:,.4g} have a "
                    f"standard error above {MOST_LOG_ERROR} times their mean, and nearly all their draws would be "
                    "nil. They are far from the fitted rows, or their slope rests on very few claims. Find them with "
                    "predict_interval. Drop or pool the term that causes it, or leave parameter_risk out."
                )

    def lack_means(self, block: Block, stacks: Sequence[Stack]) -> Array:
        """Returns (margins, draws): whether the drawn parameters give an amount an infinite mean."""
        lacking = np.zeros((len(self.book.margins), len(stacks)), bool)
        for margin, spec in enumerate(self.book.model.specs):
            if spec.family.discrete or traits(spec.named_family).has_variance:
                continue
            spaced = block.take(slice(None, None, max(block.size // _ROWS_FOR_TAILS, 1)))
            rows = self.book.distribution(spaced).margins.one_claim_block(margin)
            lacking[margin] = [lacks_moment(stack.marginals[margin].on(rows).least_tail_index(), 1) for stack in stacks]
        return lacking

    def _change(self, draw: int) -> Array:
        """Normal, and tempered, for every block alike. Correlations that contradict one another are drawn again."""
        rng, stack = np.random.default_rng([self.root, 1, draw]), self.fitted
        for _ in range(1000):
            change = self.covariance.draw(rng)
            tempered = stack.tempered(change, self.covariance)
            for _, glm, span in stack.spans():
                tempered[span] = along_power(glm, self.covariance.take(span), change[span], tempered[span])
            try:
                stack.at(stack.vector + tempered)
            except MglmError:
                continue
            return np.array([change, tempered])
        raise MglmError("The copula's parameters are too uncertain to draw from. Leave parameter_risk out.")

    def _ridges(self, block: Block) -> Iterator[tuple[slice, LikelihoodRidge]]:
        for margin, glm, span in self._centring.stack.spans():
            if not may_have_a_ridge(glm):
                continue
            margins = self.book.distribution(block).margins
            exposed = np.flatnonzero(margins.is_exposed(margin))
            if exposed.size:
                yield span, LikelihoodRidge.of(glm, margins.usual_claim_block(margin).take(exposed))


@contextmanager
def blaming_the_draws() -> Iterator[None]:
    """For rows that are valid under the fitted parameters, so that a fault in them comes from the drawn ones."""
    try:
        yield
    except RowsError as error:
        raise MglmError(
            "parameter_risk drew coefficients that give some policies no valid distribution, because their errors are "
            "large. Fit with the log link, which has no invalid values; merge thin levels; or leave parameter_risk "
            f"out. Under the drawn coefficients: {error}"
        ) from None


def infinite_means(names: Sequence[str], lacking: Array, fitted_indices: Array) -> list[Finding]:
    """A finding for each margin that has a mean as fitted, but not in all draws. `lacking` is (margins, draws)."""
    findings = []
    for name, draws, index in zip(names, lacking, fitted_indices, strict=False):
        if draws.any() and not lacks_moment(index, 1):
            text = (
                f"Margin {name!r}: its tail is so uncertain that in {counted(int(draws.sum()), 'draw')} of "
                f"{draws.size:,} the drawn parameters give an infinite mean. Its simulated mean and TVaR are then "
                "unstable, whatever their errors say. The VaR and capped terms are not affected. Use those, or fix "
                "the tail's parameter in the family's name."
            )
            findings.append(Finding(Kind.OTHER, text))
    return findings


def check_drawable(book: Book) -> None:
    kinds = (Kind.NO_FINITE_ESTIMATE, Kind.UNDETERMINED, Kind.SINGULAR_INFORMATION)
    if loose := of_kind((finding for margin in book.margins for finding in margin.findings), *kinds):
        raise MglmError(
            f"parameter_risk needs an estimate and an error for every parameter. {loose[0].text} "
            "Or leave parameter_risk out."
        )
