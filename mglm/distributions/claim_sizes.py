"""A margin that is given a count, on particular rows: the distribution of its claims at any count."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.base.generic import pick
from mglm.data.block import Block, numbered
from mglm.data.columns import as_labels
from mglm.design.encodings import Factor
from mglm.design.products import scatter
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.joint_model import COUNT, JointModel
from mglm.distributions.model.marginal import Marginal, nested
from mglm.distributions.model.rows import Rows
from mglm.distributions.terms import Singles
from mglm.distributions.traits import traits
from mglm.distributions.univariate.claim_sums import paying_counts
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.errors import MglmError
from mglm.families.counts import Binomial
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims, of_average
from mglm.formula.variables import Variable
from mglm.frame.preparing import carried
from mglm.numerics import Array

# The fewest counts, and the most, that are looked through for those that the fit has seen.
_LOOKED_THROUGH = 100, 2000
# Single claims that are drawn together. Each takes some 40 bytes meanwhile.
_MOST_SINGLE_CLAIMS = 50_000_000
_BINOMIAL = Binomial()


@dataclass(frozen=True, eq=False)
class _GlmOnRows:
    """A GLM's parameters for one unit of exposure, worked out once for each row of a block."""

    glm: Glm
    rows: Rows

    @cached_property
    def _mu(self) -> Array:
        return self.glm.mu(self.rows)

    @cached_property
    def _parameters(self) -> dict[str, Array]:
        return self.glm.parameters_on(self.rows)

    def distribution(self, chosen: Array, exposure: Array | None) -> GlmDistribution:
        """Return the distribution of the chosen rows, with this exposure in place of their own."""
        weights = None if self.rows.weights is None else self.rows.weights[chosen]
        threshold = None if self.rows.threshold is None else self.rows.threshold[chosen]
        rows = replace(self.rows, exposure=exposure, weights=weights, threshold=threshold)
        parameters = pick(self._parameters, chosen)
        return self.glm.distribution_at(rows, self._mu[chosen], parameters, lambda: self.glm.eta(self.rows)[chosen])


def _as_one_claim(distribution: Explicit) -> Explicit:
    """Return the same distribution of one claim, as a `Hurdle` if the claim may be nil."""
    if not (isinstance(distribution, Parametric) and isinstance(distribution.family, WithNilClaims)):
        return distribution
    parameters = dict(distribution.parameters)
    # The count is 0 on a row that can have no claim.
    chances = parameters.pop(OCCURRENCE) * parameters.pop("trials", 1.0)
    paid = Parametric(distribution.family.paid, distribution.mu, parameters)
    return Hurdle(Parametric(_BINOMIAL, chances, {}), paid)


def is_known_by_moments(glm: Glm) -> bool:
    """Return whether the GLM's data may fix `moments_of_one_claim` far better than they fix its parameters."""
    return glm.spec.has_nil_claims and traits(glm.spec.named_family).has_variance


def moments_of_one_claim(distribution: Explicit) -> Array:
    """Return the mean and the mean square, as (rows, 2), of one claim that may be nil."""
    claim = _as_one_claim(distribution)
    assert isinstance(claim, Hurdle) and isinstance(claim.positive, Parametric)
    mean = claim.positive.mean()
    return claim.claim_chance[:, None] * np.column_stack([mean, claim.positive.variance() + mean**2])


@dataclass(frozen=True, eq=False)
class SizesOnRows:
    """The `ClaimSizes` of one margin of a model. A *cell* is a row with a count that is not zero."""

    model: JointModel
    margin: int
    block: Block

    @property
    def marginal(self) -> Marginal:
        return self.model.marginals[self.margin]

    @property
    def depend_on_count(self) -> bool:
        return bool(self.model.made_from_count(self.margin))

    @property
    def has_total(self) -> bool:
        """Whether the family gives the distribution of a sum of claims. If not, a total is drawn claim by claim."""
        return self.marginal.main.spec.per_claim is None

    @property
    def total_has_nil_claims(self) -> bool:
        """Whether a `total` is a mixture over the number of claims that are paid."""
        return self.marginal.main.spec.has_nil_claims

    @cached_property
    def one_claim_block(self) -> Block:
        """The block as the margin sees it when its count is 1, on the rows that can have a claim."""
        if self.margin not in self.model.roles.parents:
            return self.block
        exposure = self.model.exposure(self.margin)
        if exposure is None:
            return self.at_counts(self.block, np.ones(self.block.size))
        return self.at_counts(self.block, np.sign(np.asarray(self.block.columns[exposure.key])))

    @cached_property
    def only_claim(self) -> Explicit:
        return _as_one_claim(self.marginal.on(self.one_claim_block))

    def one(self, rows: Array, counts: Array) -> Explicit:
        """Return the distribution of one claim in each cell."""
        return _as_one_claim(self._in_cells(rows, counts, None))

    def total(self, rows: Array, counts: Array) -> Explicit:
        """Return the distribution of the sum of each cell's claims, for a margin that `has_total`."""
        return self._in_cells(rows, counts, counts)

    def totals_at(self, rows: Array, counts: Array, tails_of_paid: Array, tails: Array) -> Array:
        """Return each cell's total with nil claims: the number of paid claims at one tail, and their sum at another.

        Both have quick inverses, which the mixture itself lacks.
        """
        claim = self.one(rows, counts)
        assert isinstance(claim, Hurdle) and isinstance(claim.positive, Parametric)
        paid = paying_counts(counts, claim.claim_chance, tails_of_paid)
        paying = np.flatnonzero(paid)
        of_one = claim.positive.take(paying)
        parameters = of_average(of_one.parameters, paid[paying])
        of_sums = QuantileFunction(replace(of_one, parameters=parameters, exposure=paid[paying]), np.inf)
        return scatter(of_sums(np.arange(paying.size), tails[paying, None])[:, 0], paying, rows.size)

    def split(self, rows: Array, counts: Array, totals: Array, rng: np.random.Generator) -> Singles:
        """Return single claims that add up to these totals of gamma claims.

        The shares of gamma claims are independent of their sum. With nil claims, the number that are paid is first
        drawn given the total.
        """
        cells = self.cell_of_each_claim(counts)
        claim = self.one(rows, counts)
        if not isinstance(claim, Hurdle):
            amounts = claim.take(cells).draw(rng)
            return Singles(cells, amounts / np.bincount(cells, amounts)[cells] * totals[cells])
        total = self.total(rows, counts)
        assert isinstance(total, Parametric) and isinstance(total.family, WithNilClaims)
        paid = total.family.draw_paid_claims(rng, totals, total.mu, **total.parameters)
        numbers = np.arange(cells.size) - (np.cumsum(counts) - counts)[cells]
        is_paid = numbers < paid[cells]
        owners = cells[is_paid]
        amounts = claim.positive.take(owners).draw(rng)
        values = np.zeros(cells.size)
        values[is_paid] = amounts / np.bincount(owners, amounts)[owners] * totals[owners]
        return Singles(cells, values)

    def mean_total(self, rows: Array, counts: Array) -> Array:
        return self.total(rows, counts).mean() if self.has_total else counts * self.one(rows, counts).mean()

    @cached_property
    def _for_one_claim(self) -> list[_GlmOnRows]:
        return self._on(self.one_claim_block)

    def _on(self, block: Block) -> list[_GlmOnRows]:
        return [_GlmOnRows(glm, glm.new_rows(block)) for glm in self.marginal.glms]

    def _in_cells(self, rows: Array, counts: Array, exposure: Array | None) -> Explicit:
        if not self.depend_on_count:
            return nested([glm.distribution(rows, exposure) for glm in self._for_one_claim])
        _, examples, kind_of_cell = np.unique(counts * self.block.size + rows, return_index=True, return_inverse=True)
        block = self.at_counts(self.block.take(rows[examples]), counts[examples])
        return nested([glm.distribution(kind_of_cell, exposure) for glm in self._on(block)])

    def log_growth(self, few: float, many: float) -> Array:
        glm = self.marginal.main
        if not (glm.spec.link.multiplicative or traits(glm.spec.family).transform):
            return np.zeros(self.block.size)
        blocks = (self.at_counts(self.block, np.full(self.block.size, count)) for count in (few, many))
        eta_of_few, eta_of_many = (glm.eta(glm.spec.given(block)) for block in blocks)
        return eta_of_many - eta_of_few

    def refuse(self, rows: Array, fault: str, remedy: str) -> None:
        is_bad = np.isin(np.arange(self.block.size), rows)
        self.block.refuse(is_bad, f"{self.marginal.main.spec.owner}: {fault}", remedy)

    def cell_of_each_claim(self, counts: Array) -> Array:
        """Return, for each single claim, the position of its count. Refuses more claims than memory should hold."""
        total = counts.sum()
        if not total <= _MOST_SINGLE_CLAIMS:
            raise MglmError(
                f"{self.marginal.main.spec.owner}: {total:,.0f} single claims would be drawn at once, and the limit is "
                f"{_MOST_SINGLE_CLAIMS:,}. Check the counts and the unit of the exposure. If they are right, split the "
                "book into smaller parts."
            )
        return np.repeat(np.arange(counts.size), counts.astype(np.intp))

    @property
    def count_variable(self) -> Variable:
        count = self.marginal.main.spec.volume
        assert count is not None
        return count

    def at_counts(self, block: Block, counts: Array) -> Block:
        """Return some of the rows as the margin sees them if they have these counts."""
        count = self.count_variable
        columns = {**block.columns, count.key: counts}
        if not self.depend_on_count:
            return replace(block, columns=columns)
        users_columns = carried(block)
        for variable in self.model.made_from_count(self.margin):
            renamed = variable.with_name_for(count, COUNT)
            known_counts = counts if len(renamed.uses) > 1 else self._nearest_seen(renamed, counts)
            with_count = replace(users_columns, columns={**users_columns.columns, COUNT: known_counts})
            columns[variable.key] = renamed.banded(renamed.read(with_count))
        return replace(block, columns=columns, memo={})

    def _nearest_seen(self, variable: Variable, counts: Array) -> Array:
        """Any count can happen. One whose level the fit did not see gets that of the nearest lower count."""
        # The amounts come last, and have seen no more levels than their occurrence has.
        factor = next((encoding for encoding in self.marginal.encodings[::-1] if encoding.variable == variable), None)
        if not isinstance(factor, Factor) or factor.edges is not None or factor.pooled or factor.has_credibility:
            return counts
        counts = np.maximum(counts, 1)
        candidates = np.union1d(np.arange(1.0, np.clip(counts.max(initial=0), *_LOOKED_THROUGH) + 1), counts)
        as_block = Block({COUNT: candidates}, range(candidates.size), numbered)
        labels = as_labels(variable.banded(variable.read(as_block)))
        known = {*factor.levels, *(variable.setting if variable.kind == "group" else ())}
        is_seen = labels.recoded([label in known for label in labels.labels], False)
        nearest = np.maximum.accumulate(np.where(is_seen, candidates, candidates[np.argmax(is_seen)]))
        return nearest[np.searchsorted(candidates, counts)]
