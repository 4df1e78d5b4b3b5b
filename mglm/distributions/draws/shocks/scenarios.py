"""The counts of claims that may lie behind costs which are given without them.

Under shocks, the likelihood of such a row is a sum over its *scenarios*. A scenario has one value for each count that
is inferred. A row without such a count has one scenario.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mglm.distributions.draws.given.constraints import Constraints
from mglm.numerics import Array
from mglm.numerics.factor_integral import consecutive_runs

# The counts of a row run from just above its lower bound, as a share of that bound's tail, to this tail probability.
_JUST_ABOVE_BOUND = 1 - 1e-9
_LEAST_TAIL = 1e-13
# A scenario is dropped if its log weight is this far below its row's greatest. That is a factor of 2e-9.
_NEGLIGIBLE_LOG_RATIO = 20.0
# Each scenario costs as much as a row, in every draw. A row with more is refused.
_MAX_SCENARIOS = 100_000


class Scenarios(NamedTuple):
    """The scenarios of some rows, one row after another.

    Attributes:
        rows: The row of the block that each scenario belongs to.
        log_weights: The log of its probability before the dependence, up to a constant for each row.
        counts: The value of each count that is inferred on any row, by margin. It is NaN on the other rows.
    """

    rows: Array
    log_weights: Array
    counts: Mapping[int, Array]

    @classmethod
    def of(cls, constraints: Constraints, rows: Array) -> "Scenarios":
        """Return the scenarios of these rows of the block, which are in rising order."""
        scenarios = cls(rows, np.zeros(rows.size), {})
        for response in np.flatnonzero(constraints.is_inferred.any(axis=1)).tolist():
            scenarios = scenarios._combined_with(_scenarios_of_count(constraints, response, rows), constraints)
        return scenarios

    def take(self, positions: Array) -> "Scenarios":
        """Return the scenarios at these positions."""
        counts = {margin: values[positions] for margin, values in self.counts.items()}
        return Scenarios(self.rows[positions], self.log_weights[positions], counts)

    def _combined_with(self, other: "Scenarios", constraints: Constraints) -> "Scenarios":
        """Return every pair of one of these scenarios with one of the `other` scenarios of its row."""
        starts = np.searchsorted(other.rows, self.rows)
        n_others = np.searchsorted(other.rows, self.rows, side="right") - starts
        _refuse_too_many(constraints, self.rows, n_others)
        first = self.take(np.repeat(np.arange(self.rows.size), n_others))
        second = other.take(consecutive_runs(starts, n_others))
        pairs = Scenarios(first.rows, first.log_weights + second.log_weights, {**first.counts, **second.counts})
        return pairs._without_negligible()

    def _without_negligible(self) -> "Scenarios":
        """Return the scenarios whose weights matter beside the greatest of their row."""
        _, starts, index_of_row = np.unique(self.rows, return_index=True, return_inverse=True)
        greatest = np.maximum.reduceat(self.log_weights, starts)[index_of_row]
        return self.take(np.flatnonzero(self.log_weights >= greatest - _NEGLIGIBLE_LOG_RATIO))


def _scenarios_of_count(constraints: Constraints, response: int, rows: Array) -> Scenarios:
    """Return the scenarios of one count alone, on these rows. Their weights are P(count) × f(cost | count)."""
    is_inferred = constraints.is_inferred[response, rows]
    inferred_rows = rows[is_inferred]
    tails_at_bound = -np.expm1(constraints.lower[response, inferred_rows])
    tails = np.column_stack([_JUST_ABOVE_BOUND * tails_at_bound, np.minimum(_LEAST_TAIL, tails_at_bound / 2)])
    least, greatest = constraints.values_at(response, inferred_rows, tails).astype(np.int64).T
    n_counts = np.maximum(greatest - least, 0) + 1
    _refuse_too_many(constraints, inferred_rows, n_counts)

    counts = consecutive_runs(least, n_counts).astype(float)
    row_of_count = np.repeat(inferred_rows, n_counts)
    log_weights = constraints.quantile_functions[response].distribution.take(row_of_count).logpdf(counts)
    log_weights = log_weights + constraints.cost_loglik_at_counts(response, row_of_count, counts[:, None])[:, 0]

    n_other_rows = rows.size - inferred_rows.size
    scenarios = Scenarios(
        rows=np.append(row_of_count, rows[~is_inferred]),
        log_weights=np.append(np.where(np.isnan(log_weights), -np.inf, log_weights), np.zeros(n_other_rows)),
        counts={constraints.copula_margins[response]: np.append(counts, np.full(n_other_rows, np.nan))},
    )
    return scenarios.take(np.argsort(scenarios.rows, kind="stable"))._without_negligible()


def _refuse_too_many(constraints: Constraints, rows: Array, n_scenarios: Array) -> None:
    """Refuse the rows of the block whose numbers of scenarios add up to too many. A row may be listed often."""
    block = constraints.margins.block
    is_faulty = np.bincount(rows, weights=n_scenarios, minlength=block.n_rows) > _MAX_SCENARIOS
    fault = f"Under a shock, the costs that are given leave more than {_MAX_SCENARIOS:,} sets of counts to add up"
    block.refuse(is_faulty, fault, "Give their counts too.")
