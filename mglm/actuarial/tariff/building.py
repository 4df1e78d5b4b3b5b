"""Turns fitted margins into a base rate and a table of relativities for each term."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from mglm.actuarial.tariff.axes import Axis, FactorAxis, PointAxis, factor_axis
from mglm.actuarial.tariff.bases import BasePolicy, BasePositions, FactorsByGlm, move_bases_to_rated_cells
from mglm.actuarial.tariff.cautions import (
    findings_on_exposure_in_tables,
    findings_on_unrated_cells,
    findings_on_unreported_thin_levels,
)
from mglm.actuarial.tariff.points import MAX_LOG_RATE_ERROR, tabulation_points, typical_value
from mglm.actuarial.tariff.pools import pool_names_by_variable
from mglm.actuarial.tariff.products import MultiplicativeGlm, TermEffect, encodings_by_variable
from mglm.actuarial.tariff.tables import RelativityTable, TariffTables
from mglm.actuarial.tariff.tabulating import TabulatedGlm
from mglm.actuarial.tariff.unestimated import NO_ESTIMATE_REMEDY
from mglm.data.uses import unused_name
from mglm.design.covariates import Covariate
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.findings import Finding, FindingKind, findings_of_kind, parameters_without_estimate
from mglm.formula.variables import Variable
from mglm.numerics import Array

# A table is held whole in memory, with a row for every combination of its variables' positions.
_MAX_TABLE_ROWS = 5_000_000
# Log relativities are rounded to this, so that a relativity of 1 does not show the rounding of sums that cancel in it.
_LOG_DECIMALS = 13
# Beyond this size of its log, a base rate or the relativities that undo it would leave the range of numbers.
_MAX_LOG_BASE_RATE = 300
# The log of a relativity of a million. In a fit without a finite estimate, such a value is where a search stopped.
_DIVERGED_LOG_RELATIVITY = 14

# By the name of each rate, the GLMs whose means multiply to it. A pure premium has a frequency and a severity.
GlmsByRate: TypeAlias = Mapping[str, Sequence[MultiplicativeGlm]]


class _AxesAndBases(NamedTuple):
    """What all the tables of a tariff share.

    Attributes:
        axes: By the key of each variable, its axis.
        bases: By the key of each variable, the position of its base on that axis.
        base_policy: The base policy's value in each column.
    """

    axes: Mapping[str, Axis]
    bases: BasePositions
    base_policy: Mapping[str, Any]


def build_tariff(book: Book, base: Any) -> tuple[TariffTables, list[Finding]]:
    """Return the fit as base rates and tables of relativities, and the findings that the user must be warned of.

    Args:
        book: The fit. Each margin's mean must be a product of a constant and a factor for each term.
        base: The user's choice of the base policy, as a mapping from columns to values; or None for the default.
    """
    glms = [MultiplicativeGlm.of(book, index) for index in range(len(book.margins))]
    glms_by_rate, units = _define_rates(book, glms)
    axes, bases, base_policy = _choose_axes_and_bases(book, glms, glms_by_rate, base)

    tabulated = {glm: TabulatedGlm(glm, axes, bases) for glm in glms}
    tables = _relativity_tables(tabulated, glms_by_rate, axes, bases)

    # Only the tables show whether the base policy has a rate. If it has none, they are made again for one that has.
    rated_bases = move_bases_to_rated_cells(tables, bases, given=base or {})
    if rated_bases != bases:
        tabulated = {glm: TabulatedGlm(glm, axes, rated_bases) for glm in glms}
        tables = _relativity_tables(tabulated, glms_by_rate, axes, rated_bases)
    base_rates = _base_rates(tabulated, glms_by_rate)

    table_findings = [*findings_on_unrated_cells(tables, book.names), *findings_on_exposure_in_tables(tables, book)]
    fit_findings = [finding for margin in book.margins for finding in margin.findings]
    fit_findings += findings_on_unreported_thin_levels(glms)

    # An export carries every finding as a note. Of the fit's findings, the warnings repeat those that spoil rates.
    notes = tuple(finding.text for finding in table_findings + fit_findings)
    repeated_findings = findings_of_kind(
        fit_findings, FindingKind.NO_FINITE_ESTIMATE, FindingKind.THIN_LEVEL, FindingKind.NOT_CONVERGED
    )
    rates = TariffTables(book, base_rates, units, base_policy, tuple(tables), notes)
    return rates, table_findings + repeated_findings


def _define_rates(book: Book, glms: Sequence[MultiplicativeGlm]) -> tuple[GlmsByRate, dict[str, str]]:
    """Return, by the name of each rate, the GLMs whose means multiply to it, and the unit that it is a rate for.

    `glms` has one GLM for each margin of the fit in `book`, and each response has a rate. A cost that is conditional on
    a count has two rates: its severity, `<cost>_per_claim`, and its pure premium, which is the frequency times the
    severity.
    """
    roles = book.model.roles
    glms_by_rate = {}
    units = {}
    for margin, response in enumerate(book.names):
        if margin in roles.parents:
            severity = unused_name(f"{response}_per_claim", book.names)
            count = book.names[roles.parents[margin]]
            glms_by_rate[severity] = [glms[margin]]
            units[severity] = f"unit of {count}"

        exposure = book.model.exposure(margin)
        glms_by_rate[response] = [glms[index] for index in roles.conditioning_chain(margin)]
        units[response] = "row" if exposure is None else f"unit of {exposure.name}"
    return glms_by_rate, units


def _choose_axes_and_bases(
    book: Book, glms: Sequence[MultiplicativeGlm], glms_by_rate: GlmsByRate, given_base: Any
) -> _AxesAndBases:
    """Return each variable's axis, the position of its base on that axis, and the base policy's columns.

    An axis lists the levels, bands, combinations or numeric points at which the tariff's tables have a relativity. The
    base policy is the one whose relativities are 1. A credibility term's base position is None, unless the user chose
    one.

    Args:
        book: The fit.
        glms: One GLM for each margin.
        glms_by_rate: For each rate, the GLMs whose means multiply to it.
        given_base: The user's base values by column, or None.
    """
    fitted_rows = book.margins[0].rows
    keeps_missing = fitted_rows.missing == "keep"

    # The base policy is chosen from the factors' axes and the numbers' typical values.
    variables: dict[str, Variable] = {}
    typical_values: dict[Variable, float] = {}
    factor_axes: dict[str, FactorAxis] = {}
    factors_by_axis: dict[FactorAxis, FactorsByGlm] = {}
    for key, encodings in encodings_by_variable(glms).items():
        first_encoding = next(iter(encodings.values()))
        variables[key] = first_encoding.variable
        if isinstance(first_encoding, Covariate):
            typical_values[first_encoding.variable] = typical_value(first_encoding, fitted_rows.ranges)
        else:
            factors = cast(FactorsByGlm, encodings)
            factor_axes[key] = factor_axis(list(factors.values()), keeps_missing)
            factors_by_axis[factor_axes[key]] = factors
    base_policy = BasePolicy(given_base, factors_by_axis, typical_values, book)

    # A number's axis comes after the base policy, since the base value must be one of its points.
    effects_by_rate = [_effects_of(rate_glms) for rate_glms in glms_by_rate.values()]
    tolerance = _tolerance_per_spline(effects_by_rate)
    axes: dict[str, Axis] = {}
    bases: dict[str, int | None] = {}
    for key, variable in variables.items():
        if key in factor_axes:
            axes[key] = factor_axes[key]
            bases[key] = base_policy.position(factor_axes[key])
        else:
            base_value = base_policy.numeric_value(variable)
            points = tabulation_points(key, effects_by_rate, base_value, fitted_rows.ranges, tolerance)
            axes[key] = PointAxis(variable, points)
            bases[key] = int(np.searchsorted(points, base_value))
    return _AxesAndBases(axes, bases, base_policy.values)


def _effects_of(glms: Sequence[MultiplicativeGlm]) -> list[TermEffect]:
    """Return the effects of all the terms of these GLMs, in one list."""
    return [effect for glm in glms for effect in glm.effects]


def _tolerance_per_spline(effects_by_rate: Sequence[Sequence[TermEffect]]) -> float:
    """Return the error that interpolating one spline's table may cause in the log of a rate.

    The errors of a rate's splines add up. So the whole allowance is divided by the most splines that any rate has.
    `effects_by_rate` has the effects of each rate's terms.
    """
    max_splines = 1
    for effects in effects_by_rate:
        splines = {member.variable for effect in effects for member in effect.members if member.variable.is_spline}
        max_splines = max(max_splines, len(splines))
    return MAX_LOG_RATE_ERROR / max_splines


def _relativity_tables(
    tabulated: Mapping[MultiplicativeGlm, TabulatedGlm],
    glms_by_rate: GlmsByRate,
    axes: Mapping[str, Axis],
    bases: BasePositions,
) -> list[RelativityTable]:
    """Return one table of relativities for each set of variables that some GLM has as a term.

    An axis lists the levels, bands or points at which a variable is tabulated. A table with more than `_MAX_TABLE_ROWS`
    rows is an error.

    Args:
        tabulated: Each GLM's effects on the tariff's axes.
        glms_by_rate: For each rate, the GLMs whose means multiply to it.
        axes: By the key of each variable, its axis.
        bases: By the key of each variable, the position of its base on that axis.
    """
    glms = list(tabulated)
    pool_names = pool_names_by_variable(glms, axes)

    # `a:b` and `b:a` share a table, which takes its name and its order from the first GLM that has the term.
    distinct_terms: dict[frozenset[str], TermEffect] = {}
    for effect in _effects_of(glms):
        if effect.members:
            distinct_terms.setdefault(frozenset(effect.variable_keys), effect)

    tables = []
    for effect in distinct_terms.values():
        table_axes = tuple(axes[key] for key in effect.variable_keys)
        n_rows = prod(axis.size for axis in table_axes)
        if n_rows > _MAX_TABLE_ROWS:
            raise MglmError(f"The table of {effect.text} would have {n_rows:,} rows. Give its variables fewer levels.")

        table_bases = tuple(bases[key] for key in effect.variable_keys)
        logs_by_rate = _log_relativities_by_rate(effect, tabulated, glms_by_rate)
        tables.append(RelativityTable(effect.text, table_axes, table_bases, logs_by_rate, pool_names))
    return tables


def _log_relativities_by_rate(
    effect: TermEffect, tabulated: Mapping[MultiplicativeGlm, TabulatedGlm], glms_by_rate: GlmsByRate
) -> dict[str, Array]:
    """Return the log relativities of one term, for each rate that the term acts on.

    A rate is the product of the means of its GLMs, so its log relativities are the sum of theirs.

    Args:
        effect: The term, as any one GLM has it. Its variables give the dimensions of each array.
        tabulated: Each GLM's effects on the tariff's axes.
        glms_by_rate: For each rate, the GLMs whose means multiply to it.
    """
    logs_by_glm = {}
    for glm, tabulated_glm in tabulated.items():
        logs = tabulated_glm.log_relativities(effect.variable_keys)
        if logs is not None:
            _check_not_diverged(glm, effect, logs)
            logs_by_glm[glm] = logs

    logs_by_rate = {}
    for rate, rate_glms in glms_by_rate.items():
        summands = [logs_by_glm[glm] for glm in rate_glms if glm in logs_by_glm]
        if summands:
            logs_by_rate[rate] = np.round(sum(summands), _LOG_DECIMALS)
    return logs_by_rate


def _check_not_diverged(glm: MultiplicativeGlm, effect: TermEffect, log_relativities: Array) -> None:
    """Raise an error if a term has an extreme relativity, and also a coefficient without a finite estimate.

    Cells without claims excuse such coefficients, since those cells get no rate. But they can hide a second cause of
    divergence in the same term. It shows here, as an extreme value among the `log_relativities` that remain.
    """
    divergent_coefficients = set(
        parameters_without_estimate(findings_of_kind(glm.fit.findings, FindingKind.NO_FINITE_ESTIMATE))
    )
    if not divergent_coefficients:
        return
    if not (np.abs(log_relativities) > _DIVERGED_LOG_RELATIVITY).any():
        return

    for term in glm.fit.glm.design.terms:
        is_this_term = {member.variable.key for member in term.members} == set(effect.variable_keys)
        if is_this_term and divergent_coefficients.intersection(term.column_names()):
            raise MglmError(
                f"{glm.fit.glm.spec.owner} has no tariff: there is no finite estimate for {effect.text!r}, so some "
                f"rates would be zero or endless. {NO_ESTIMATE_REMEDY}"
            )


def _base_rates(tabulated: Mapping[MultiplicativeGlm, TabulatedGlm], glms_by_rate: GlmsByRate) -> dict[str, float]:
    """Return each rate of the base policy, which is the product of the means of the rate's GLMs for that policy.

    A rate that is extremely large or small, or undefined, is refused.
    """
    base_rates = {}
    for rate, rate_glms in glms_by_rate.items():
        log_base_rate = sum(tabulated[glm].log_base_rate for glm in rate_glms)
        if not abs(log_base_rate) < _MAX_LOG_BASE_RATE:
            raise MglmError(
                f"The base rate of {rate!r} is beyond any use. Give a base that is within the data of the fit."
            )
        base_rates[rate] = float(np.exp(log_base_rate))
    return base_rates
