"""All the margins of a model, how they depend on one another, and what they read from a row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mglm.copulas.independence import Independence
from mglm.data.uses import Uses, merge_uses
from mglm.distributions.integration.coupling import Coupling
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import Roles, variables_using_count
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.errors import MglmError, check_choice
from mglm.formula.variables import Variable

# What a count is called in the variables that are made from it. No column can have this name.
COUNT_PLACEHOLDER = ""


@dataclass(frozen=True, eq=False)
class JointModel:
    """A model of several responses, with values for all its parameters. On rows, it becomes a `Joint`.

    Methods name a margin by its position in the model.

    Attributes:
        stack: All the parameters: those of the margins, of the copula and of the ties across rows.
        roles: Which margins the copula joins, and which are conditional on a count.
        per_unit: Whether every exposure is 1 wherever it occurs, and so is every count that is not predicted.
    """

    stack: Stack
    roles: Roles
    per_unit: bool = False

    def at(self, stack: Stack) -> "JointModel":
        """Return the same model with other values for its parameters."""
        return replace(self, stack=stack)

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        """Return the model of each response, in the order of the margins."""
        return self.stack.marginals

    @cached_property
    def names(self) -> list[str]:
        """Return the names of all the responses, in the order of the margins."""
        return [marginal.name for marginal in self.marginals]

    @cached_property
    def specs(self) -> list[GlmSpec]:
        """Return the specification of each margin's main GLM. In a two-part margin, that is the GLM of the amount."""
        return [marginal.main_glm.spec for marginal in self.marginals]

    @cached_property
    def coupling(self) -> Coupling:
        """Return the copula in the form that integration and conditional draws use."""
        return Coupling(self.stack.copula, self.stack.dim)

    @property
    def dependent_sizes(self) -> tuple[int, ...]:
        """Return the margins whose claim sizes a copula joins, or none if all sizes are independent."""
        size_copula = self.stack.size_copula
        return () if size_copula is None else size_copula.joined

    def sizes_drawn_with(self, margin: int) -> tuple[int, ...]:
        """Return the margins whose claims go with this margin's: those of its size copula, or its claim's parts."""
        if margin in self.dependent_sizes:
            return self.dependent_sizes
        return self.roles.parts_with(margin)

    def of_sizes(self, sizes: tuple[int, ...]) -> "JointModel":
        """Return the model of just these margins given their counts, in which the size copula joins every margin.

        `sizes` is a result of `sizes_drawn_with`. If no size copula joins those margins, they are independent.
        """
        if sizes == self.dependent_sizes:
            return self._of_dependent_sizes
        marginals = tuple(self.marginals[margin] for margin in sizes)
        roles = Roles.all_joined(len(sizes))
        return JointModel(Stack(marginals, roles.joined, Independence(), free_indices=()), roles)

    @cached_property
    def _of_dependent_sizes(self) -> "JointModel":
        """The model of the sizes that the size copula joins. It is kept, since its `coupling` takes time to prepare."""
        return JointModel(self.stack.of_sizes, Roles.all_joined(len(self.dependent_sizes)))

    def exposure(self, margin: int) -> Variable | None:
        """Return the variable that new data give as this margin's exposure, or None if it has no exposure.

        For a cost that is given its predicted count, it is the exposure of the count.
        """
        root_margin = self.roles.conditioning_chain(margin)[0]
        return self.specs[root_margin].volume

    @property
    def exposures(self) -> list[Variable]:
        """Return the exposures that are read from the data, one for each margin that has any. They may repeat."""
        variables = [self.exposure(margin) for margin in self.roles.order]
        return [variable for variable in variables if variable is not None]

    def variable_for_new_rows(self, variable: Variable) -> Variable:
        """Return the variable as it is read from new rows. For results per unit, any exposure in it is set to 1."""
        if not self.per_unit:
            return variable
        return variable.with_one_for([exposure.node for exposure in self.exposures])

    @cached_property
    def _count_variables_by_margin(self) -> dict[int, list[Variable]]:
        """Return, for each margin that is given a predicted count, its covariates and offsets that use that count.

        An example is log(claims) in the formula for a severity. Each variable is as it is read from new rows.
        """
        variables_by_margin = {}
        for margin in self.roles.parents:
            marginal = self.marginals[margin]
            using_count = [variable for glm in marginal.glms for variable in variables_using_count(glm.spec)]
            # The margin's inputs are the same variables, with what the fit learnt about how to read them.
            inputs = marginal.inputs() if using_count else []
            variables_by_margin[margin] = [
                self.variable_for_new_rows(variable) for variable in inputs if variable in using_count
            ]
        return variables_by_margin

    def variables_made_from_count(self, margin: int) -> list[Variable]:
        """Return the margin's covariates and offsets that use a count which the model predicts, as log(claims) does."""
        return self._count_variables_by_margin.get(margin, [])

    def columns_used_with_count(self, margin: int) -> Uses:
        """Return the columns that stand in one expression with the margin's predicted count, and how each is used.

        In a covariate such as claims / years, that is `years`. New rows must carry these columns, so that the
        expression can be worked out again for each possible count.
        """
        count = self.specs[margin].volume
        if count is None:
            return {}
        uses = merge_uses(
            variable.with_name_for(count, COUNT_PLACEHOLDER).uses for variable in self.variables_made_from_count(margin)
        )
        return {column: use for column, use in uses.items() if column != COUNT_PLACEHOLDER}

    def rating_variables(self, margin: int) -> list[Variable]:
        """Return the covariates that the mean of this margin's response depends on, and that new rows have.

        They are those of its own formulas, and of the formulas of any count that it is conditional on. A covariate
        that is made from its margin's count or exposure is left out.
        """
        variables = []
        for chained_margin in self.roles.conditioning_chain(margin):
            volume = self.specs[chained_margin].volume
            for encoding in self.marginals[chained_margin].encodings:
                if volume is None or not encoding.variable.contains(volume):
                    variables.append(encoding.variable)
        return variables

    def has_single_claims(self, margin: int) -> bool:
        """Return whether the response is a sum of claims whose distribution is known, so that sum() can see them.

        That holds for a margin that is fitted claim by claim. It also holds for a gamma total given a predicted count,
        since such a total is a sum of gamma claims.
        """
        if margin in self.roles.per_claim:
            return True
        if self.specs[margin].describes_average_claim:
            return False
        family_traits = traits(self.specs[margin].named_family)
        is_gamma = (
            family_traits.power == 2
            and family_traits.transform is None
            and family_traits.power_variance_density is not None
        )
        return margin in self.roles.parents and is_gamma

    def names_in_total(self, total: Sequence[str] | str | None, terms: Sequence[str] = ()) -> list[str]:
        """Return the names of the responses that are added up to make a policy's total.

        Args:
            total: The user's choice, as one name or several. None chooses all the amounts, or all the responses if
                every one is a count.
            terms: The names of any terms of a contract, which the user may choose too.
        """
        if total is None:
            amount_names = [name for name in self.names if name not in self.count_names]
            return amount_names if amount_names else self.names

        chosen_names = [total] if isinstance(total, str) else list(total)
        has_repeats = len(set(chosen_names)) < len(chosen_names)
        if not chosen_names or has_repeats:
            raise MglmError("total must name at least one response, and each only once.")
        for name in chosen_names:
            check_choice("response", name, [*self.names, *terms])
        return chosen_names

    @property
    def has_pure_premiums(self) -> bool:
        """Return whether some response's mean is a predicted count times a severity."""
        return bool(self.roles.parents)

    @property
    def count_names(self) -> list[str]:
        """Return the names of the responses that count something, and so do not add to a cost.

        Each has a discrete family, or is the count of claims that another margin is conditional on.
        """
        count_margins = self.roles.parents.values()
        return [spec.name for margin, spec in enumerate(self.specs) if spec.family.discrete or margin in count_margins]
