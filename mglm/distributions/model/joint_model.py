"""All the margins of a model, how they depend on one another, and what they read from a row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mglm.data.uses import Uses, merge_uses
from mglm.distributions.integration.coupling import Coupling
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import Roles, on_count
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.errors import MglmError, check_choice
from mglm.formula.variables import Variable

# What a count is called in the variables that are made from it. No column can have this name.
COUNT = ""


@dataclass(frozen=True, eq=False)
class JointModel:
    """A model with values for all its parameters, which are in the `stack`. On rows, it becomes a `Joint`.

    With `per_unit`, every exposure is 1 wherever it occurs, and so is every count that is not predicted.
    """

    stack: Stack
    roles: Roles
    per_unit: bool = False

    def at(self, stack: Stack) -> "JointModel":
        """Return the same model with other values for its parameters."""
        return replace(self, stack=stack)

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        return self.stack.marginals

    @cached_property
    def names(self) -> list[str]:
        return [marginal.name for marginal in self.marginals]

    @cached_property
    def specs(self) -> list[GlmSpec]:
        """Those of the main GLMs."""
        return [marginal.main.spec for marginal in self.marginals]

    @cached_property
    def coupling(self) -> Coupling:
        """The copula, as integration and conditional draws use it."""
        return Coupling(self.stack.copula, self.stack.dim)

    def exposure(self, margin: int) -> Variable | None:
        """Return the exposure that is read from the data. For a cost given its count, it is the count's."""
        return self.specs[self.roles.chain(margin)[0]].volume

    @property
    def exposures(self) -> list[Variable]:
        """All that are read from the data."""
        return [exposure for i in self.roles.order if (exposure := self.exposure(i)) is not None]

    def as_read(self, variable: Variable) -> Variable:
        """Return the variable as new rows give it."""
        return variable.at_one([exposure.node for exposure in self.exposures]) if self.per_unit else variable

    @cached_property
    def _made_from_count(self) -> dict[int, list[Variable]]:
        by_margin = {}
        for margin in self.roles.parents:
            marginal = self.marginals[margin]
            in_formulas = [variable for glm in marginal.glms for variable in on_count(glm.spec)]
            inputs = marginal.inputs() if in_formulas else []
            by_margin[margin] = [self.as_read(variable) for variable in inputs if variable in in_formulas]
        return by_margin

    def made_from_count(self, margin: int) -> list[Variable]:
        """Return the margin's covariates and offsets that are made from a count that the model predicts."""
        return self._made_from_count.get(margin, [])

    def beside_count(self, margin: int) -> Uses:
        """Return the columns that those variables also take."""
        count = self.specs[margin].volume
        if count is None:
            return {}
        uses = merge_uses(variable.with_name_for(count, COUNT).uses for variable in self.made_from_count(margin))
        return {name: use for name, use in uses.items() if name != COUNT}

    def rating_variables(self, margin: int) -> list[Variable]:
        """Return the terms' variables that the response's mean depends on, and that new rows have."""
        return [
            encoding.variable
            for i in self.roles.chain(margin)
            for encoding in self.marginals[i].encodings
            if (count := self.specs[i].volume) is None or not encoding.variable.contains(count)
        ]

    def has_single_claims(self, margin: int) -> bool:
        """Return whether the response is a sum of claims whose distribution is known, so that sum() can see them."""
        if margin in self.roles.per_claim:
            return True
        family = traits(self.specs[margin].named_family)
        is_gamma = family.power == 2 and family.transform is None and family.power_law is not None
        return margin in self.roles.parents and is_gamma

    def summed(self, total: Sequence[str] | str | None, terms: Sequence[str] = ()) -> list[str]:
        """Return the responses that make up the total. By default they are the amounts, if there are any."""
        if total is None:
            return [name for name in self.names if name not in self.counts] or self.names
        names = [total] if isinstance(total, str) else list(total)
        if not names or len(set(names)) < len(names):
            raise MglmError("total must name at least one response, and each only once.")
        for name in names:
            check_choice("response", name, [*self.names, *terms])
        return names

    @property
    def has_pure_premiums(self) -> bool:
        """Whether some response's mean is a predicted count times a severity."""
        return bool(self.roles.parents)

    @property
    def counts(self) -> list[str]:
        """The responses that count something, and so do not add to a cost."""
        parents = self.roles.parents.values()
        return [spec.name for i, spec in enumerate(self.specs) if spec.family.discrete or i in parents]
