"""What one margin may read of another: its own count, and nothing else.

A margin's *own count* is the response of another margin that it has as its exposure or as its count of claims. A margin
is given as its GLMs, of which the last is the main one.
"""

from collections.abc import Sequence
from dataclasses import replace

from mglm.distributions.model.roles import Roles, variables_using_count
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError, listing
from mglm.estimation.margins.specification import MarginSpec, mark_count_exposures
from mglm.formula.syntax import Call, Chain, Name, Node, node_text, nodes_in, rename_column
from mglm.formula.variables import Variable


def _count_margin_by_name(margin: MarginSpec, margins: Sequence[MarginSpec]) -> MarginSpec | None:
    """Return the other margin whose `name` this margin gives as its exposure or its count of claims, or None."""
    volume = margin.main_spec.volume
    if volume is None:
        return None
    as_written = margin.per_claim or margin.exposure
    for other in margins:
        if other is not margin and other.name and other.name in (as_written, volume.name):
            return other
    return None


def link_margins_to_counts(margins: Sequence[MarginSpec]) -> list[MarginSpec]:
    """Return a model's margins, each linked to the margin of its count if it has one.

    A margin may refer to its count by the `name` of the count's margin. That name is replaced by the count's response,
    in the formulas too. In other margins, an argument that is exactly the name of a response's column is taken as that
    column.
    """
    response_columns = [name for margin in margins for name in margin.main_spec.response.uses]
    resolved = []
    for margin in margins:
        count_margin = _count_margin_by_name(margin, margins)
        if count_margin is None:
            resolved.append(margin.with_exact_headers(response_columns))
        else:
            resolved.append(_with_count_written_out(margin, count_margin.main_spec))
    return mark_count_exposures(resolved)


def _with_count_written_out(margin: MarginSpec, count: GlmSpec) -> MarginSpec:
    """Return the margin with the name of its count's margin replaced by that count's response.

    For example, if the margin named "claims" has the response `a + b`, then exposure="claims" becomes "a + b", and
    `claims` in a formula becomes `I(a + b)`. The formulas stay as they are if the name is also a column that the
    response reads.
    """
    node = count.response.node
    expression = node_text(node)
    term = expression if isinstance(node, Name | Call) else f"I({expression})"

    def rewrite(formula: str) -> str:
        if count.name in count.response.uses:
            return formula
        return rename_column(formula, count.name, term)

    parameters = margin.parameters
    if parameters:
        parameters = {name: rewrite(formula) for name, formula in parameters.items()}
    occurrence = margin.occurrence
    if occurrence:
        occurrence = rewrite(occurrence)
    formula = rewrite(margin.formula)

    if margin.per_claim is None:
        weights = margin.weights
        if weights and replace(margin, exposure_is_count=True).main_spec.describes_average_claim:
            weights = expression if weights == count.name else rewrite(weights)
        return replace(
            margin, formula=formula, occurrence=occurrence, parameters=parameters, weights=weights, exposure=expression
        )
    return replace(margin, formula=formula, occurrence=occurrence, parameters=parameters, per_claim=expression)


def count_aliases(margins: Sequence[MarginSpec]) -> list[str]:
    """Return the margin names that other margins use for their count, and that so must not be columns of the data too.

    A name that is simply a column of that margin's response is left out.
    """
    names = []
    for margin in margins:
        count_margin = _count_margin_by_name(margin, margins)
        if count_margin is not None and count_margin.name not in count_margin.main_spec.response.uses:
            names.append(count_margin.main_spec.name)
    return names


def check_inputs(margins: Sequence[Sequence[GlmSpec]]) -> None:
    """Refuse a margin that reads another margin's response, unless that response is its own count.

    Any other use gives no joint distribution. Each margin is given as its GLMs, of which the last is the main one.
    """
    main_specs = [specs[-1] for specs in margins]
    roles = Roles.of(main_specs)
    for i, specs in enumerate(margins):
        other_responses = {spec.response.name for spec in main_specs if spec is not main_specs[i]}
        parent = roles.parents.get(i)
        if parent is None:
            for variable in _predictive_inputs(specs):
                _check_reads_no_response(main_specs[i], variable, other_responses)
        else:
            _check_inputs_given_count(specs, main_specs[parent], parent in roles.parents, other_responses)


def _predictive_inputs(specs: Sequence[GlmSpec]) -> list[Variable]:
    """Return all that one margin's GLMs read from a row, except the response and the flag that it is censored."""
    censoring_flag = specs[-1].censored
    return [variable for spec in specs for variable in spec.inputs if variable is not censoring_flag]


def _check_inputs_given_count(
    specs: Sequence[GlmSpec], count: GlmSpec, count_is_conditional: bool, other_responses: set[str]
) -> None:
    """Refuse a margin that is conditional on a count, if it reads more of the other responses than that count.

    The count may be the margin's exposure, and may be part of its covariates and offsets. It may be part of its
    weights only for an average claim, since any other family allows for the count already.

    Args:
        specs: The margin's GLMs, with the main one last.
        count: The main GLM of the count's margin.
        count_is_conditional: Whether that count is itself conditional on another response.
        other_responses: The names of all the other margins' responses, including the count.
    """
    main_spec = specs[-1]
    made_from_count = [variable for spec in specs for variable in variables_using_count(spec)]
    if made_from_count:
        _check_count_as_covariate(main_spec, count, count_is_conditional)

    for variable in _predictive_inputs(specs):
        may_use_count = variable in made_from_count
        if variable == main_spec.weights:
            may_use_count = main_spec.describes_average_claim
        if may_use_count or variable is main_spec.exposure:
            # The count is blanked out, so that the checks see only what else the variable reads.
            variable = variable.with_name_for(count.response, "")
        _check_reads_no_response(main_spec, variable, other_responses)
        if variable.reads_all_columns_of(count.response):
            raise MglmError(
                f"Margin {main_spec.name!r} has {variable.name!r}, which is not known from its count. Write the count "
                f"there as its margin does: {node_text(count.response.node)}."
            )


def _check_reads_no_response(spec: GlmSpec, variable: Variable, other_responses: set[str]) -> None:
    """Refuse an input `variable` of the GLM `spec` that reads any of the other margins' responses."""
    used_responses = other_responses.intersection(variable.uses)
    if used_responses:
        name = min(used_responses)
        raise MglmError(
            f"Margin {spec.name!r} uses {name!r}, which is another margin's response. A formula may use "
            f"only its own count: for a total cost give exposure={name!r}, or per_claim for single claims."
        )


def check_outcomes(margins: Sequence[Sequence[GlmSpec]]) -> None:
    """Refuse a margin that reads the column behind another's response, as `n` is behind `min(n, 4)`.

    The model says nothing of that column, so a prediction would take it from the data: from last year's claims. Each
    margin is given as its GLMs, of which the last is the main one.
    """
    main_specs = [specs[-1] for specs in margins]
    roles = Roles.of(main_specs)
    outcomes = [(specs[-1], columns) for specs in margins for columns in _revealing_columns(specs)]
    for i, specs in enumerate(margins):
        parent = roles.parents.get(i)
        count = None if parent is None else main_specs[parent]
        _check_free_of_outcomes(specs, outcomes, count)


def _check_free_of_outcomes(
    specs: Sequence[GlmSpec], outcomes: Sequence[tuple[GlmSpec, set[str]]], count: GlmSpec | None
) -> None:
    """Refuse one margin if any of its inputs reads columns that reveal something of another margin's response.

    Args:
        specs: The margin's GLMs, with the main one last.
        outcomes: Every set of columns that reveals part of a response, after the main GLM of that response.
        count: The GLM of the count that this margin is conditional on, or None. The margin may read that count.
    """
    main_spec = specs[-1]
    variables = _predictive_inputs(specs)
    if main_spec.per_claim is not None:
        variables.append(main_spec.per_claim)
    if count is not None:
        # The count is blanked out, so that the check sees only what else each variable reads.
        variables = [variable.with_name_for(count.response, "") for variable in variables]

    columns_by_variable = [set(variable.uses) for variable in variables]
    for other_spec, columns in outcomes:
        for variable, variable_columns in zip(variables, columns_by_variable, strict=True):
            if other_spec is not main_spec and columns <= variable_columns:
                is_volume = variable == main_spec.volume
                raise MglmError(_outcome_refusal(main_spec, is_volume, other_spec, columns))


def _revealing_columns(specs: Sequence[GlmSpec]) -> list[set[str]]:
    """Return sets of the columns behind one margin's response. To read all of any one set reveals part of the response.

    The first set is the response's columns, without those that the margin itself takes as inputs, unless that leaves
    none. For a count, each column in a sum such as `a + b` is also a set, since it is a count of claims itself.
    `specs` are the margin's GLMs, with the main one last.
    """
    main_spec = specs[-1]
    response_columns = set(main_spec.response.uses)
    # The margin's own inputs are known beforehand, as `years` is in `cost / years` with weights='years'.
    known_columns = {name for variable in _predictive_inputs(specs) for name in variable.uses}
    unknown_columns = response_columns - known_columns

    column_sets = [unknown_columns if unknown_columns else response_columns]
    if main_spec.family.discrete:
        column_sets += [{name} for name in _summed_columns(main_spec.response.node) if name not in known_columns]
    return column_sets


def _summed_columns(expression: Node) -> list[str]:
    """Return the columns that are terms of a plain sum anywhere in an expression, as `a` and `b` in `min(a + b, 4)`."""
    names = []
    for node in nodes_in(expression):
        if isinstance(node, Chain) and set(node.operators) == {"+"}:
            names += [operand.name for operand in node.operands if isinstance(operand, Name)]
    return names


def _outcome_refusal(spec: GlmSpec, is_volume: bool, other: GlmSpec, columns: set[str]) -> str:
    """Return the message that the GLM `spec` reads `columns` from which the response of the GLM `other` is made.

    `is_volume` says whether it reads them as its exposure or its count of claims. The user then probably meant the
    other margin's count, and the message says how to write that.
    """
    response = node_text(other.response.node)
    if is_volume and other.family.discrete:
        if spec.per_claim is None:
            remedy = f"Write exposure={response!r}"
        else:
            remedy = (
                f"Write per_claim={response!r}, with missing='keep' for the policies whose claims differ from that "
                "count"
            )
        remedy += ". Or use the same count in both margins."
    else:
        remedy = "Take it out of this margin. A formula may use only its own count, written as the count's margin does."
    return (
        f"Margin {spec.name!r} uses {listing(sorted(columns))}, from which another margin's response {response!r} is "
        f"made. Its predictions would depend on the claims that are already in the data. {remedy}"
    )


def _check_count_as_covariate(cost: GlmSpec, count: GlmSpec, count_is_conditional: bool) -> None:
    """Refuse a cost that has its claim count in a formula, unless that count has an unconditional distribution.

    The premium is then an expectation over the count, so a mean and a variance are not enough.
    """
    if count_is_conditional or not count.family.has_likelihood:
        reason = "is itself conditional on another response" if count_is_conditional else "has no likelihood"
        raise MglmError(
            f"Margin {cost.name!r} has its count {count.name!r} in a formula, so its premium needs the law of that "
            f"count, which {reason}. Take the count out of the formula, or give it a margin such as negative_binomial."
        )
