"""The fit of a model with shocks, in stages as IFM would: each shock in turn, the copulas within a row, any ties.

Crossed keys have no tractable joint likelihood. But the factor of a key with large groups, such as a year, is almost
determined by its rows. So the next stage is fitted to the conditional uniforms at that factor's posterior mean.

An *entry* is one item of the argument `across`: a shock, or the *ties*, which are exchangeable or ar1.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.base.copula import Copula
from mglm.distributions.model.roles import Roles
from mglm.distributions.shocks.estimate import shock_labels
from mglm.distributions.shocks.specification import AcrossEntries, has_open_parameters
from mglm.distributions.ties.specification import OWNER
from mglm.errors import MglmError, counted
from mglm.estimation.across.fitting import with_ties
from mglm.estimation.criteria import akaike_criterion
from mglm.estimation.dependence.unused import acts_as_independence
from mglm.estimation.problem import FitProblem
from mglm.estimation.result import ModelResult
from mglm.estimation.row_sets import RowSet, whole_model
from mglm.estimation.shocks.checking import check_joint_tails
from mglm.estimation.shocks.errors import with_errors_of_dependence, with_errors_of_margins
from mglm.estimation.shocks.keys import KeyCensus, check_can_be_estimated, check_order
from mglm.estimation.shocks.row_copulas import fit_row_copulas, fit_with_factor_integrated_out
from mglm.estimation.shocks.rows import RowsOfFit, UniformReader
from mglm.estimation.shocks.stages import ShockStage, findings_on_shock, fit_shock
from mglm.findings import FindingKind, findings_of_kind
from mglm.system.progress import progress_stage

# Taking a factor as known leaves a share of each score's variance that the rows of a key still have in common. It
# biases later correlations by about that much. A larger share is refused, unless the factor can be integrated out.
_MAX_UNEXPLAINED_SHARE = 0.05
# It is integrated out if the bias would be above this fraction of a correlation's standard error, which is 1/√rows.
_MAX_BIAS_IN_STANDARD_ERRORS = 0.1


def fit_under_shocks(problem: FitProblem, row_sets: Sequence[RowSet]) -> ModelResult:
    """Return the fitted model, from its fitted margins: its shocks, its copulas, any ties, and the errors of all."""
    across = problem.options.across
    specs = [margin.main_spec for margin in problem.margins]
    names = [spec.name for spec in specs]
    links_by_shock = [shock.links_by_margin(specs) for shock in across.shocks]
    row_sets = _sorted_for_ties(across, row_sets)
    roles = row_sets[0].roles
    joined_within_rows = _joined_within_rows(row_sets)

    census = KeyCensus.of(across.all, row_sets[0].fitted.data.source)
    _check_keys(across, links_by_shock, roles, census)

    all_rows = _rows_before_shocks(row_sets, names)
    misfit_margins = _misfit_margins(row_sets, names)
    stages: list[ShockStage] = []
    for shock, links in zip(across.shocks, links_by_shock, strict=True):
        with progress_stage(f"shock by {shock.key.name}"):
            stage = fit_shock(shock, links, all_rows, joined_within_rows, misfit_margins)
        stages.append(stage)
        all_rows = [rows.given(stage.estimate, stage.keys.factors.at_means()) for rows in all_rows]

        of_later_entries = _margins_of_entries(across, links_by_shock, roles)[len(stages) :]
        read_later = joined_within_rows.union(*of_later_entries)
        if of_later_entries and read_later & links.keys():
            _check_factor_is_known(stage)

    last = stages[-1]
    bias_in_standard_errors = last.unexplained_share * np.sqrt(census.n_obs)
    can_integrate = across.ties is None and bool(joined_within_rows & last.estimate.links.keys())
    if can_integrate and bias_in_standard_errors > _MAX_BIAS_IN_STANDARD_ERRORS:
        results, stages[-1] = fit_with_factor_integrated_out(row_sets, last, partial(whole_model, problem))
    else:
        results = fit_row_copulas(row_sets, all_rows)
    if across.ties is not None:
        results[0] = with_ties(results[0], across.ties, all_rows[0].fitted)

    without_errors = _with_shocks(whole_model(problem, results), stages)
    result = with_errors_of_margins(without_errors, problem, row_sets, census)
    if problem.options.standard_errors:
        result = with_errors_of_dependence(result, problem.options, row_sets, stages)
    check_joint_tails(result, problem.options, row_sets, stages)
    return result


def _sorted_for_ties(across: AcrossEntries, row_sets: Sequence[RowSet]) -> Sequence[RowSet]:
    """Return the sets of rows, with the policies in blocks that split no key of any exchangeable or ar1 ties."""
    if across.ties is None:
        return row_sets
    policies, *claims = row_sets
    data = replace(policies.fitted.data, source=across.ties.group_by_key(policies.fitted.data.source))
    return [replace(policies, fitted=replace(policies.fitted, data=data)), *claims]


def _joined_within_rows(row_sets: Sequence[RowSet]) -> set[int]:
    """Return the margins that a copula, or a size copula, may join to another within a row."""
    roles = row_sets[0].roles
    joined: set[int] = set()
    for row_set in row_sets:
        of_copula = roles.sizes if row_set.are_claims else roles.joined
        if len(of_copula) > 1 and not all(map(acts_as_independence, row_set.dependence.copulas)):
            joined.update(of_copula)
        if not all(map(acts_as_independence, row_set.dependence.size_copulas)):
            joined.update(roles.sizes)
    return joined


def _misfit_margins(row_sets: Sequence[RowSet], names: Sequence[str]) -> set[int]:
    """Return the margins whose checks found that they do not fit, as positions among the `names`."""
    margins = [margin for row_set in row_sets for margin in row_set.independent.margins]
    return {names.index(margin.name) for margin in margins if findings_of_kind(margin.findings, FindingKind.MISFIT)}


def _margins_of_entries(
    across: AcrossEntries, links_by_shock: Sequence[dict[int, Copula]], roles: Roles
) -> list[set[int]]:
    """Return the margins that each entry of `across` moves. Exchangeable and ar1 ties move those of the copula."""
    of_ties = [] if across.ties is None else [set(roles.joined)]
    return [set(links) for links in links_by_shock] + of_ties


def _check_keys(
    across: AcrossEntries, links_by_shock: Sequence[dict[int, Copula]], roles: Roles, census: KeyCensus
) -> None:
    """Refuse a shock that the keys cannot show, and two entries on one response whose order cannot be fitted."""
    is_estimated = [any(map(has_open_parameters, links.values())) for links in links_by_shock]
    if across.ties is not None:
        is_estimated.append(across.ties.rho is None)
    moved_margins = _margins_of_entries(across, links_by_shock, roles)

    for position, shock in enumerate(across.shocks):
        if is_estimated[position]:
            check_can_be_estimated(shock, census)
        for later in range(position + 1, len(across.all)):
            if moved_margins[position] & moved_margins[later]:
                check_order(shock, across.all[later], is_estimated[later], census)


def _check_factor_is_known(stage: ShockStage) -> None:
    """Refuse a shock whose factor the later stages take as known, if the rows of a key say too little of it."""
    if stage.unexplained_share > _MAX_UNEXPLAINED_SHARE:
        name = stage.estimate.shock.key.name
        raise MglmError(
            f"{OWNER}: this order of keys cannot be fitted. The rows of one {name!r} have too few claims to tell its "
            "shock, and what comes after it would take up the rest. Put this shock last, or use a coarser key for it."
        )


def _rows_before_shocks(row_sets: Sequence[RowSet], names: Sequence[str]) -> list[RowsOfFit]:
    """Return each set of rows with the margins that give its uniforms. `names` are those of all the model's margins."""
    roles = row_sets[0].roles
    marginals = {
        names.index(margin.name): margin.marginal for row_set in row_sets for margin in row_set.independent.margins
    }
    all_rows = []
    for row_set in row_sets:
        own_margins = [names.index(margin.name) for margin in row_set.independent.margins]
        with_counts = roles.with_counts(own_margins)
        reader = UniformReader({margin: marginals[margin] for margin in with_counts}, roles, row_set.are_claims)
        all_rows.append(RowsOfFit(reader, row_set.fitted))
    return all_rows


def _with_shocks(result: ModelResult, stages: Sequence[ShockStage]) -> ModelResult:
    """Return the model with the fitted shocks added, and with their likelihood, notes and findings.

    `result` has the copulas and the ties, which were fitted to what the shocks leave.
    """
    all_labels = shock_labels([stage.estimate for stage in stages], [margin.name for margin in result.margins])
    shocks = tuple(
        replace(stage.estimate, findings=tuple(findings_on_shock(stage, labels)))
        for stage, labels in zip(stages, all_labels, strict=True)
    )
    gain = sum(stage.keys.loglik for stage in stages)
    if stages[-1].integrates_copulas:
        # The last shock's likelihood has the copulas in it already.
        gain -= result.dependence_loglik
    n_parameters = sum(len(shock.estimated) for shock in shocks)

    notes = [f"Rows share {stage.estimate.shock}, in {counted(stage.n_keys, 'group')}." for stage in stages]
    estimate = replace(
        result.estimate,
        shocks=shocks,
        loglik=result.estimate.loglik + gain,
        notes=[*notes, *result.estimate.notes],
    )

    candidates = tuple(
        line._replace(
            n_parameters=line.n_parameters + n_parameters,
            copula_loglik=line.copula_loglik + gain,
            aic=line.aic + akaike_criterion(gain, n_parameters),
        )
        for line in result.candidates
    )
    return replace(result, estimate=estimate, candidates=candidates)
