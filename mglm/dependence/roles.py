"""Which margins the copula ties, and which are conditional on another, as a cost is on its claim count."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mglm.errors import MglmError
from mglm.margins.recipe import Recipe


@dataclass(frozen=True)
class Roles:
    """`parents` gives each conditional margin's count. In `order`, a count comes before what depends on it."""

    parents: dict[int, int]
    order: tuple[int, ...]

    @property
    def joined(self) -> tuple[int, ...]:
        return tuple(i for i in self.order if i not in self.parents)

    @classmethod
    def of(cls, recipes: Sequence[Recipe]) -> "Roles":
        """From each margin's main recipe."""
        responses = [recipe.response for recipe in recipes]
        for response, times in Counter(responses).items():
            if times > 1:
                raise MglmError(f"The response {response.name!r} has {times} margins. Keep one of them.")
        parents = {i: responses.index(r.exposure) for i, r in enumerate(recipes) if r.exposure in responses}
        for child, parent in parents.items():
            _check_parent(recipes[child], recipes[parent])
        order = [i for i in range(len(recipes)) if i not in parents]
        for known in order:
            order += [child for child, parent in parents.items() if parent == known]
        if len(order) < len(recipes):
            raise MglmError("Some margins are one another's exposure, in a circle. One of them needs a real exposure.")
        return cls(parents, tuple(order))


def _check_parent(child: Recipe, parent: Recipe) -> None:
    subject = f"Margin {child.response.name!r} has the response {parent.response.name!r} as its exposure"
    if not parent.family.discrete:
        raise MglmError(f"{subject}, which must then be a count. Give that margin a family such as poisson.")
    if child.role != "whole":
        raise MglmError(f"{subject}, which already says whether there is a claim. Leave occurrence out.")


def check_inputs(margins: Sequence[Sequence[Recipe]]) -> None:
    """A response may feed another margin only as its exposure; any other use gives no joint distribution."""
    responses = [recipes[-1].response for recipes in margins]
    for recipes in margins:
        main = recipes[-1]
        others = {r.name for r in responses if r != main.response}
        inputs = (v for recipe in recipes for v in recipe.inputs if v is not main.censored)
        for variable in (v for v in inputs if not (v is main.exposure and v in responses)):
            if used := others.intersection(variable.uses):
                name = min(used)
                raise MglmError(
                    f"Margin {main.response.name!r} uses {name!r}, which is another margin's response. For a cost "
                    f"given its count, model the total cost with exposure={name!r} and no other use of it."
                )
