"""Splits one GLM's linear predictor into a value for the base policy and a table of log relativities for each term."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np

from mglm.actuarial.tariff.axes import Axis, PointAxis
from mglm.actuarial.tariff.bases import BasePositions
from mglm.actuarial.tariff.points import basis_at, evaluate_dimension
from mglm.actuarial.tariff.products import MultiplicativeGlm, TermEffect, encodings_by_variable
from mglm.design.covariates import Covariate
from mglm.design.encodings import Factor
from mglm.numerics import Array


class _VariableOnAxis(NamedTuple):
    """One variable of a GLM, encoded at the positions of the tariff's axis for it.

    Attributes:
        is_factor: Whether the arrays hold a factor's codes, with −1 for a level that the GLM does not have. Otherwise
            they hold a covariate's basis, as (positions, basis columns).
        at_all_positions: The codes or the basis at every position.
        at_base: The same at the base alone, with a length of one.
    """

    is_factor: bool
    at_all_positions: Array
    at_base: Array


@dataclass(frozen=True, eq=False)
class TabulatedGlm:
    """One GLM's effects on the axes of the tariff, measured against the base policy.

    A policy's log mean is `log_base_rate` plus one entry from the table of each term. An interaction's table has what
    is left once the tables before it have acted.

    Attributes:
        glm: The GLM.
        axes: By the key of each variable, its axis.
        bases: By the key of each variable, the position of its base on that axis.
    """

    glm: MultiplicativeGlm
    axes: Mapping[str, Axis]
    bases: BasePositions

    @cached_property
    def _variables(self) -> dict[str, _VariableOnAxis]:
        """Return, by the key of each of the GLM's variables, its codes or basis along its axis and at its base."""
        variables = {}
        for key, encodings in encodings_by_variable([self.glm]).items():
            axis = self.axes[key]
            base = self.bases[key]
            if isinstance(axis, PointAxis):
                assert base is not None
                basis = basis_at(cast(Covariate, encodings[self.glm]), axis.x)
                variables[key] = _VariableOnAxis(is_factor=False, at_all_positions=basis, at_base=basis[[base]])
                continue

            factor = cast(Factor, encodings[self.glm])
            codes = axis.codes_in(factor)
            # If the tariff has no base level that this GLM knows, the GLM's reference level serves. Under credibility,
            # that is the mean of all levels.
            base_code = factor.base if base is None or codes[base] < 0 else codes[base]
            variables[key] = _VariableOnAxis(is_factor=True, at_all_positions=codes, at_base=np.array([base_code]))
        return variables

    def _on_grid(self, effect: TermEffect, values: Array, table_keys: Sequence[str], varying: frozenset[str]) -> Array:
        """Return one term's `values` on the grid of a table, with some variables varying and all others at their base.

        Args:
            effect: The term.
            values: Its effects on η, or its mask of unrated cells. There is a dimension for each of its variables.
            table_keys: The keys of the table's variables. The result has a dimension for each, in this order.
            varying: The keys of the variables that run along their axes. Every other dimension has a length of one, and
                so has the dimension of a variable that is not in the term.
        """
        term_keys = effect.variable_keys
        dimensions = range(len(term_keys))

        # The variables at their base come first, since they make the array smaller.
        for dimension in sorted(dimensions, key=lambda dimension: term_keys[dimension] in varying):
            key = term_keys[dimension]
            variable = self._variables[key]
            codes_or_basis = variable.at_all_positions if key in varying else variable.at_base
            if variable.is_factor:
                values = values.take(codes_or_basis, axis=dimension)
            elif values.dtype != bool:
                # A mask is the same all along a covariate, and keeps its length of one there.
                values = evaluate_dimension(values, dimension, codes_or_basis)

        # A variable that is not in the table now has a length of one. It goes to the front, and the reshape drops it.
        rank_in_table = [table_keys.index(key) if key in table_keys else -1 for key in term_keys]
        order = sorted(dimensions, key=lambda dimension: rank_in_table[dimension])
        lengths = dict(zip(term_keys, values.shape, strict=True))
        return values.transpose(order).reshape([lengths.get(key, 1) for key in table_keys])

    @property
    def log_base_rate(self) -> float:
        """Return the log of the GLM's mean for the base policy, for one unit of exposure."""
        effects_at_base = (
            self._on_grid(effect, effect.values, table_keys=(), varying=frozenset()) for effect in self.glm.effects
        )
        return self.glm.log_constant + float(sum(effects_at_base))

    def _eta_change(self, table_keys: Sequence[str], varying: frozenset[str]) -> Array | int:
        """Return η less the base policy's η, where only the `varying` variables leave their base.

        Every term with one of those variables contributes. The result broadcasts over the grid of a table whose
        variables have the `table_keys`.
        """
        change: Array | int = 0
        for effect in self.glm.effects:
            if varying.intersection(effect.variable_keys):
                along_axes = self._on_grid(effect, effect.values, table_keys, varying)
                at_base = self._on_grid(effect, effect.values, table_keys, varying=frozenset())
                change = change + (along_axes - at_base)
        return change

    def log_relativities(self, table_keys: Sequence[str]) -> Array | None:
        """Return the log relativities of the GLM's term in the variables `table_keys`, or None if it has no such term.

        The result has a dimension for each variable, and is NaN in the cells that have no estimate.

        This is the ANOVA decomposition of η, anchored at the base policy. Let Δ(V) be the change in η when only the
        variables in V leave their base. By inclusion and exclusion, a set of variables S has the pure joint effect

            f(S) = Σ (−1)^|S − V| Δ(V), over the non-empty subsets V of S.

        Each f(S) goes to the first term that contains S. So the tables add up to the change in η, whichever main
        effects the formula has. After `a` and `b`, the table of `a:b` is Δ(a, b) − Δ(a) − Δ(b). Alone, it is Δ(a, b).
        """
        variables = frozenset(table_keys)
        variables_by_term = [frozenset(effect.variable_keys) for effect in self.glm.effects]
        if variables not in variables_by_term:
            return None
        term_index = variables_by_term.index(variables)

        earlier_terms = variables_by_term[:term_index]
        subsets = _non_empty_subsets(variables)
        new_subsets = [subset for subset in subsets if not any(subset <= term for term in earlier_terms)]

        # This is the sum of f(S) over the new subsets S, with the multiples of each Δ(V) collected.
        logs = np.zeros([self.axes[key].size for key in table_keys])
        for varying in subsets:
            multiple = sum((-1) ** len(subset - varying) for subset in new_subsets if varying <= subset)
            if multiple != 0:
                logs += multiple * self._eta_change(table_keys, varying)

        self._blank_unrated_cells(logs, self.glm.effects[term_index], table_keys)
        return logs

    def _blank_unrated_cells(self, logs: Array, effect: TermEffect, table_keys: Sequence[str]) -> None:
        """Set a term's log relativities to NaN, in place, where the GLM has no estimate or does not have the level.

        `logs` has a dimension for each of the variables in `table_keys`, and `effect` is the term.
        """
        if effect.is_unrated is not None:
            is_unrated = self._on_grid(effect, effect.is_unrated, table_keys, varying=frozenset(table_keys))
            logs[np.broadcast_to(is_unrated, logs.shape)] = np.nan

        for dimension, key in enumerate(table_keys):
            variable = self._variables[key]
            if variable.is_factor:
                is_unknown_level = variable.at_all_positions < 0
                np.moveaxis(logs, dimension, 0)[is_unknown_level] = np.nan


def _non_empty_subsets(keys: frozenset[str]) -> list[frozenset[str]]:
    """Return every non-empty subset of the keys, the smaller first, in an order that is the same in every run."""
    sizes = range(1, len(keys) + 1)
    return [frozenset(subset) for size in sizes for subset in combinations(sorted(keys), size)]
