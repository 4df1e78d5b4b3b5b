"""Each response's own distribution on a block of rows. Every output starts from these."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.data.reductions import kinds_of
from mglm.distributions.claim_sizes import SizesOnRows
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.model.weights import check_weights, mean_depends_on_weights
from mglm.distributions.ties.experience import Experience
from mglm.distributions.ties.specification import KEY, TIME
from mglm.distributions.univariate.compound import Compound, Stated
from mglm.distributions.univariate.distribution import Distribution, Explicit
from mglm.distributions.univariate.given_history import GivenHistory, moved_log_uniforms
from mglm.formula.variables import Variable
from mglm.frame.reconciling import checked_counts
from mglm.numerics import Array
from mglm.numerics.curves import Curves


@dataclass(frozen=True, eq=False)
class Margins:
    """`margins[i]` is the distribution of response number i. It is built when it is first asked for.

    Either all rows have the `experience` of a history, or none has. A margin in `stated` has these counts of claims,
    whatever the model says of its count. Under parameter risk, `score_moves` has curves for each response that the
    copula joins. They turn the scores that are drawn from the fitted history into those of the drawn parameters.
    """

    model: JointModel
    block: Block
    experience: Experience | None = None
    stated: Mapping[int, Array] = field(default_factory=dict)
    score_moves: Sequence[Curves] = ()
    _plain: dict[int, Explicit] = field(default_factory=dict, init=False, repr=False)
    _sizes: dict[int, SizesOnRows] = field(default_factory=dict, init=False, repr=False)
    _distributions: dict[int, Distribution] = field(default_factory=dict, init=False, repr=False)

    def take(self, rows: Array) -> "Margins":
        experience = self.experience and self.experience.take(rows)
        stated = {margin: counts[rows] for margin, counts in self.stated.items()}
        score_moves = [curves.take(rows) for curves in self.score_moves]
        return Margins(self.model, self.block.take(rows), experience, stated, score_moves)

    def with_counts_of(self, margin: int, counts: Array) -> "Margins":
        """Return the margins if this one has exactly these counts. All margins then go without their history."""
        return replace(self, experience=None, stated={**self.stated, margin: counts})

    def __getitem__(self, margin: int) -> Distribution:
        if margin not in self._distributions:
            if self.is_joined(margin):
                self._distributions[margin] = self.given_history(margin, self.plain(margin))
            else:
                self._distributions[margin] = Compound(self.count(margin), self.sizes(margin))
        return self._distributions[margin]

    def is_joined(self, margin: int) -> bool:
        """Return whether the copula joins this response. If not, it is a total over a count of claims."""
        return margin in self.model.roles.joined

    def plain(self, margin: int) -> Explicit:
        """Return the distribution of a response that the copula joins, as a function of the copula's uniform."""
        if margin not in self._plain:
            distribution = self.model.marginals[margin].on(self.block)
            if self.score_moves:
                distribution = GivenHistory(distribution, self.score_moves[self.model.roles.joined.index(margin)])
            self._plain[margin] = distribution
        return self._plain[margin]

    def side(self, margin: int) -> Bounds:
        """Return the intervals of the copula's uniform that give the response's values in the block."""
        side = self.model.marginals[margin].checked_side(self.block)
        if not self.score_moves:
            return side
        curves = self.score_moves[self.model.roles.joined.index(margin)]
        return Bounds.between(moved_log_uniforms(curves, side.lower), moved_log_uniforms(curves, side.upper))

    def given_history(self, margin: int, plain: Explicit) -> Explicit:
        """Return what the rows' history makes of a plain distribution of this response."""
        if self.experience is None:
            return plain
        return GivenHistory(plain, self.experience.curves[self.model.roles.joined.index(margin)])

    def sizes(self, margin: int) -> SizesOnRows:
        """Return the claims of a response that is a total over a count."""
        if margin not in self._sizes:
            self._sizes[margin] = SizesOnRows(self.model, margin, self.block)
        return self._sizes[margin]

    def count_margin(self, margin: int) -> int | None:
        """Return the margin that predicts this response's count of claims, if one does."""
        return None if margin in self.stated else self.model.roles.parents.get(margin)

    def count(self, margin: int) -> Distribution:
        """Return the distribution of the count that a response is a total over."""
        count_margin = self.count_margin(margin)
        if count_margin is not None:
            return self[count_margin]
        if margin in self.stated:
            return Stated(self.stated[margin])
        return Stated(checked_counts(self.sizes(margin).count_variable, self.block))

    def with_their_counts(self, margins: Iterable[int]) -> set[int]:
        """Return these margins, the margins of their counts, and so on."""
        everyone = set(margins)
        for margin in reversed(self.model.roles.order):
            count_margin = self.count_margin(margin)
            if margin in everyone and count_margin is not None:
                everyone.add(count_margin)
        return everyone

    def depends_on_count(self, margin: int) -> bool:
        """Return whether the size of a claim depends on a count that is predicted."""
        return bool(self.model.made_from_count(margin))

    def of_one_claim(self, margin: int) -> Explicit:
        """Return the distribution of a policy's only claim, or the plain one of a response that is no such total."""
        return self.plain(margin) if self.is_joined(margin) else self.sizes(margin).only_claim

    def one_claim_block(self, margin: int) -> Block:
        """Return the block on which the margin gives `of_one_claim`."""
        return self.block if self.is_joined(margin) else self.sizes(margin).one_claim_block

    def usual_claim_block(self, margin: int) -> Block:
        """Return the block as the margin sees it for a usual claim.

        A count that is a covariate is then 1 plus the mean count, rounded. For a Poisson, that is the mean count of
        the policy that a claim belongs to.
        """
        if not self.depends_on_count(margin):
            return self.one_claim_block(margin)
        usual_counts = np.round(1 + np.nan_to_num(self.count(margin).mean(), posinf=0.0))
        return self.sizes(margin).at_counts(self.block, self.is_exposed(margin) * usual_counts)

    def is_exposed(self, margin: int) -> Array:
        """Return which rows have exposure, and so can have a claim."""
        volume = self.model.specs[margin].volume
        if volume is None:
            return np.ones(self.block.size, bool)
        return np.asarray(self.one_claim_block(margin).columns[volume.key]) != 0

    def mean(self, margin: int) -> Array:
        """Return each row's mean. For a cost given its count, that is the pure premium."""
        for factor in self.with_their_counts([margin]):
            has_history = self.experience is not None and self.is_joined(factor)
            if has_history or mean_depends_on_weights(self.model.specs[factor]):
                self.check_weights(factor)
        return self[margin].mean()

    def greatest(self, margin: int) -> Array | None:
        """Return the most that a response can be, if it counts the successes among a known number of trials."""
        spec = self.model.specs[margin]
        if not (self.is_joined(margin) and spec.family.discrete and spec.family.exposure_law == "trials"):
            return None
        return np.ones(self.block.size) if spec.exposure is None else np.asarray(self.block.columns[spec.exposure.key])

    def kinds_of_rows(
        self, margins: Iterable[int], given: Collection[int] = (), columns: Iterable[str] = (), by_key: bool = False
    ) -> tuple[Array, Array]:
        """Return each row's kind, and one row of each kind. Rows of a kind are alike for these margins and the copula.

        They are also alike in the responses that are `given`, in these `columns` of the user's, and in their history.
        """
        variables: list[Variable | None] = []
        names = list(columns)
        for margin in margins:
            spec = self.model.specs[margin]
            variables += [*self.model.marginals[margin].inputs(), self.model.exposure(margin)]
            variables += [spec.response, spec.weights, spec.censored] if margin in given else []
            names += self.model.beside_count(margin)
        if self.model.stack.formula is not None:
            variables += self.model.stack.formula.predictor.needs.variables
        keys = [variable.key for variable in variables if variable is not None]
        if by_key or self.experience is not None:
            keys += [KEY, TIME]
        read = [self.block.columns[key] for key in dict.fromkeys(keys) if key in self.block.columns]
        return kinds_of([*read, *(self.block.carried[name] for name in names)], self.block.size)

    def check_weights(self, margin: int) -> None:
        """Refuse the rows on which the response has no distribution, because their weight is zero."""
        check_weights(self.model.specs[margin], self.one_claim_block(margin))
