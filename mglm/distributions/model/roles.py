"""Which margins the copula ties, and which are conditional on another, as a cost is on its claim count."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError
from mglm.formula.variables import Variable


@dataclass(frozen=True)
class Roles:
    """`parents` gives each conditional margin's count. In `order`, a count comes before what depends on it.

    The margins that are `per_claim` are outside the copula, even where their count is only a column of the data.
    """

    parents: dict[int, int]
    order: tuple[int, ...]
    per_claim: tuple[int, ...] = ()

    @property
    def joined(self) -> tuple[int, ...]:
        return tuple(i for i in self.order if i not in self.parents and i not in self.per_claim)

    @property
    def conditional(self) -> tuple[int, ...]:
        return tuple(i for i in self.order if i not in self.joined)

    @property
    def with_a_cdf(self) -> list[int]:
        """The margins that give a policy's response a cdf, if need be given its count. A sum of claims has none."""
        return [i for i in range(len(self.order)) if i not in self.per_claim]

    def chain(self, margin: int) -> list[int]:
        """From the count that is conditional on nothing, down to this margin."""
        return [*(self.chain(self.parents[margin]) if margin in self.parents else ()), margin]

    @classmethod
    def of(cls, specs: Sequence[GlmSpec]) -> "Roles":
        """From each margin's main GLM."""
        responses = [spec.response for spec in specs]
        for response, times in Counter(responses).items():
            if times > 1:
                raise MglmError(f"The response {response.name!r} has {times} margins. Keep one of them.")
        for name, times in Counter(spec.name for spec in specs).items():
            if times > 1:
                raise MglmError(f"{times} margins have the name {name!r}. Give each a name of its own.")
        parents = {i: responses.index(r.volume) for i, r in enumerate(specs) if r.volume in responses}
        for child, parent in parents.items():
            _check_parent(specs[child], specs[parent])
        order = [i for i in range(len(specs)) if i not in parents]
        for known in order:
            order += [child for child, parent in parents.items() if parent == known]
        if len(order) < len(specs):
            raise MglmError("Some margins are one another's exposure, in a circle. One of them needs a real exposure.")
        return cls(parents, tuple(order), tuple(i for i, spec in enumerate(specs) if spec.per_claim is not None))


def _check_parent(child: GlmSpec, parent: GlmSpec) -> None:
    role = "exposure" if child.per_claim is None else "count of claims"
    subject = f"Margin {child.name!r} has the response {parent.name!r} as its {role}"
    if not parent.family.discrete and parent.family.has_likelihood:
        raise MglmError(f"{subject}, which must then be a count. Give that margin a family such as poisson.")
    if child.truncated is not None and child.per_claim is None:
        raise MglmError(
            f"{subject}, and a truncation point for their total would not be one for each claim. Leave truncated "
            f"out, or write per_claim={parent.name!r} in place of exposure."
        )


def on_count(spec: GlmSpec) -> list[Variable]:
    """The covariates and offsets that are made from the GLM's own count."""
    count = spec.volume
    return [v for v in dict.fromkeys((*spec.covariates, *spec.offsets)) if count is not None and v.contains(count)]


def check_likelihoods(specs: Iterable[GlmSpec], purpose: str) -> None:
    for spec in (spec for spec in specs if not spec.family.has_likelihood):
        raise MglmError(
            f"{spec.owner}: {purpose} needs a distribution, and {spec.family.name} has only a mean and a variance. "
            "Use negative_binomial for counts, or tweedie for amounts."
        )
