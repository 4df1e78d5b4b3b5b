"""Which margins the copula ties, and which are conditional on another, as a cost is on its claim count."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mglm.errors import MglmError
from mglm.formula.syntax import written
from mglm.margins.rows import GlmSpec
from mglm.margins.specification import Specification


@dataclass(frozen=True)
class Roles:
    """`parents` gives each conditional margin's count. In `order`, a count comes before what depends on it."""

    parents: dict[int, int]
    order: tuple[int, ...]

    @property
    def joined(self) -> tuple[int, ...]:
        return tuple(i for i in self.order if i not in self.parents)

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
        parents = {i: responses.index(r.exposure) for i, r in enumerate(specs) if r.exposure in responses}
        for child, parent in parents.items():
            _check_parent(specs[child], specs[parent])
        order = [i for i in range(len(specs)) if i not in parents]
        for known in order:
            order += [child for child, parent in parents.items() if parent == known]
        if len(order) < len(specs):
            raise MglmError("Some margins are one another's exposure, in a circle. One of them needs a real exposure.")
        return cls(parents, tuple(order))


def _named_exposure(margin: Specification, margins: Sequence[Specification]) -> Specification | None:
    """The margin whose `name` this one has as its exposure."""
    texts = () if margin.main.exposure is None else (margin.exposure, margin.main.exposure.name)
    return next((other for other in margins if other is not margin and other.name and other.name in texts), None)


def tied(margins: Sequence[Specification]) -> list[Specification]:
    """With an exposure that has another margin's name spelt as that margin's response."""
    columns = [name for margin in margins for name in margin.main.response.uses]
    return [
        margin.among(columns)
        if (other := _named_exposure(margin, margins)) is None
        else replace(margin, exposure=written(other.main.response.node))
        for margin in margins
    ]


def aliases(margins: Sequence[Specification]) -> list[str]:
    """The names that stand for a response in an exposure, and so must not be columns too."""
    named = filter(None, (_named_exposure(margin, margins) for margin in margins))
    return [other.main.name for other in named if other.name not in other.main.response.uses]


def _check_parent(child: GlmSpec, parent: GlmSpec) -> None:
    subject = f"Margin {child.name!r} has the response {parent.name!r} as its exposure"
    if not parent.family.discrete:
        raise MglmError(f"{subject}, which must then be a count. Give that margin a family such as poisson.")
    if child.role != "whole":
        raise MglmError(f"{subject}, which already says whether there is a claim. Leave occurrence out.")
    if child.truncated is not None:
        raise MglmError(
            f"{subject}, and a truncation point for their total would not be one for each claim. Leave truncated "
            "out, or fit the single claims as a margin of their own."
        )


def check_inputs(margins: Sequence[Sequence[GlmSpec]]) -> None:
    """A response may feed another margin only as its exposure; any other use gives no joint distribution."""
    responses = [specs[-1].response for specs in margins]
    for specs in margins:
        main = specs[-1]
        others = {r.name for r in responses if r != main.response}
        inputs = (v for spec in specs for v in spec.inputs if v is not main.censored)
        for variable in (v for v in inputs if not (v is main.exposure and v in responses)):
            if used := others.intersection(variable.uses):
                name = min(used)
                raise MglmError(
                    f"Margin {main.name!r} uses {name!r}, which is another margin's response. For a cost "
                    f"given its count, model the total cost with exposure={name!r} and no other use of it."
                )
