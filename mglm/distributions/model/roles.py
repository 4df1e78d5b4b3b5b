"""Which margins the copula ties, and which are conditional on another, as a cost is on its claim count."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from mglm.base.family import has_dispersion
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError
from mglm.formula.variables import Variable


@dataclass(frozen=True)
class Roles:
    """How the margins of a model depend on one another. Each margin is named by its position in the model.

    Attributes:
        parents: For each margin that is conditional on a predicted count, the margin of that count: its *parent*.
        order: All the margins, arranged so that a count comes before what is conditional on it.
        per_claim: The margins that are fitted to single claims. They are outside the copula, even where their count is
            only a column of the data.
        costs: The margins of amounts that are fitted to each policy's total, given a predicted count.
        parts: Each group of two or more `per_claim` margins that have one count. They are the *parts* of one claim,
            such as a loss and its expenses.
    """

    parents: dict[int, int]
    order: tuple[int, ...]
    per_claim: tuple[int, ...] = ()
    costs: tuple[int, ...] = ()
    parts: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def all_joined(cls, n_margins: int) -> "Roles":
        """Return the roles of so many margins of which none is conditional on another, so that a copula joins all."""
        return cls(parents={}, order=tuple(range(n_margins)))

    @property
    def joined(self) -> tuple[int, ...]:
        """Return the margins that the copula joins: those neither given a predicted count nor fitted claim by claim."""
        return tuple(margin for margin in self.order if margin not in self.parents and margin not in self.per_claim)

    @property
    def conditional(self) -> tuple[int, ...]:
        """Return the margins outside the copula, each of which is a total over a count. Counts come first."""
        return tuple(margin for margin in self.order if margin not in self.joined)

    @property
    def groups_of_sizes(self) -> list[tuple[int, ...]]:
        """Return each group of margins that a size copula could join: two or more costs, or the parts of one claim."""
        return [group for group in (self.costs, *self.parts) if len(group) > 1]

    @property
    def sizes(self) -> tuple[int, ...]:
        """Return the margins that the size copula joins. There are none unless the model has exactly one such group."""
        groups = self.groups_of_sizes
        return groups[0] if len(groups) == 1 else ()

    def parts_with(self, margin: int) -> tuple[int, ...]:
        """Return all the parts of the claim that this margin is a part of, or else the margin alone."""
        for group in self.parts:
            if margin in group:
                return group
        return (margin,)

    @property
    def margins_with_cdf(self) -> list[int]:
        """Return the margins that give a policy's response a cdf, if need be given its count.

        A margin that is fitted claim by claim has none for the sum of a policy's claims.
        """
        return [margin for margin in range(len(self.order)) if margin not in self.per_claim]

    def with_counts(self, margins: Iterable[int]) -> list[int]:
        """Return these margins and all the counts that they are conditional on, in rising order."""
        return sorted({member for margin in margins for member in self.conditioning_chain(margin)})

    def conditioning_chain(self, margin: int) -> list[int]:
        """Return this margin, after the margin of the count that it is conditional on, that count's count, and so on.

        So the first in the list is conditional on no other margin.
        """
        if margin not in self.parents:
            return [margin]
        return [*self.conditioning_chain(self.parents[margin]), margin]

    @classmethod
    def of(cls, specs: Sequence[GlmSpec]) -> "Roles":
        """Return how margins depend on one another, from the specification of each one's main GLM.

        A margin is conditional on another if its exposure, or its count of claims, is that margin's response.
        """
        return cls._of(tuple(specs))

    @classmethod
    @lru_cache(maxsize=4)
    def _of(cls, specs: tuple[GlmSpec, ...]) -> "Roles":
        """Return the roles of these margins. They are kept, since every stage of a fit asks for them."""
        _check_distinct_margins(specs)

        responses = [spec.response for spec in specs]
        parents = {}
        for margin, spec in enumerate(specs):
            if spec.volume in responses:
                parent = responses.index(spec.volume)
                _check_parent(spec, specs[parent])
                parents[margin] = parent

        per_claim = tuple(margin for margin, spec in enumerate(specs) if spec.per_claim is not None)
        costs = tuple(margin for margin in parents if margin not in per_claim and _is_amount(specs[margin]))
        order = _order_with_counts_first(len(specs), parents)
        return cls(parents, order, per_claim, costs, _parts_of_claims(specs, per_claim))


def _is_amount(spec: GlmSpec) -> bool:
    """Return whether a GLM gives its response a distribution, and the response is no count."""
    return spec.family.has_likelihood and not spec.family.discrete


def _parts_of_claims(specs: Sequence[GlmSpec], per_claim: Sequence[int]) -> tuple[tuple[int, ...], ...]:
    """Return each group of two or more margins that have one count, among those at the positions `per_claim`."""
    margins_by_count: dict[Variable | None, list[int]] = {}
    for margin in per_claim:
        margins_by_count.setdefault(specs[margin].per_claim, []).append(margin)
    return tuple(tuple(margins) for margins in margins_by_count.values() if len(margins) > 1)


def _check_distinct_margins(specs: Sequence[GlmSpec]) -> None:
    """Raise an error if two margins have the same response, or the same name. `specs` has one for each margin."""
    for response, n_margins in Counter(spec.response for spec in specs).items():
        if n_margins > 1:
            raise MglmError(f"The response {response.name!r} has {n_margins} margins. Keep one of them.")
    for name, n_margins in Counter(spec.name for spec in specs).items():
        if n_margins > 1:
            raise MglmError(f"{n_margins} margins have the name {name!r}. Give each a name of its own.")


def _check_parent(child: GlmSpec, parent: GlmSpec) -> None:
    """Raise an error unless the margin `child` can be conditional on the response of the margin `parent`.

    That response must be a count, though a family without a likelihood may model it. The child may be truncated only
    if it is fitted claim by claim.
    """
    role = "exposure" if child.per_claim is None else "count of claims"
    subject = f"Margin {child.name!r} has the response {parent.name!r} as its {role}"
    if not parent.family.discrete and parent.family.has_likelihood:
        raise MglmError(f"{subject}, which must then be a count. Give that margin a family such as poisson.")
    if child.truncated is not None and child.per_claim is None:
        raise MglmError(
            f"{subject}, and a truncation point for their total would not be one for each claim. Leave truncated "
            f"out, or write per_claim={parent.name!r} in place of exposure."
        )


def _order_with_counts_first(n_margins: int, parents: dict[int, int]) -> tuple[int, ...]:
    """Return the positions of all margins, with each count before the margins that are conditional on it.

    `parents` gives the count of each conditional margin. Margins that are conditional in a circle are refused.
    """
    order = [margin for margin in range(n_margins) if margin not in parents]
    # This is a breadth-first search: the loop goes on through the margins that it appends.
    for margin in order:
        order += [child for child, parent in parents.items() if parent == margin]
    if len(order) < n_margins:
        raise MglmError("Some margins are one another's exposure, in a circle. One of them needs a real exposure.")
    return tuple(order)


def variables_using_count(spec: GlmSpec) -> list[Variable]:
    """Return the GLM's covariates and offsets that use its own exposure or count of claims, as log(claims) does.

    The weights of an average claim are among them if they use the count and divide a dispersion.
    """
    count = spec.volume
    if count is None:
        return []
    variables = [*spec.covariates, *spec.offsets]
    if spec.describes_average_claim and spec.weights is not None and has_dispersion(spec.family):
        variables.append(spec.weights)
    return [variable for variable in dict.fromkeys(variables) if variable.contains(count)]


def check_likelihoods(specs: Iterable[GlmSpec], purpose: str) -> None:
    """Raise an error if any of these GLMs has a quasi-likelihood family, which gives no distribution.

    `purpose` says in the message what needs the distribution.
    """
    for spec in specs:
        if not spec.family.has_likelihood:
            raise MglmError(
                f"{spec.owner}: {purpose} needs a distribution, and {spec.family.name} has only a mean and a variance. "
                "Use negative_binomial for counts, or tweedie for amounts."
            )
