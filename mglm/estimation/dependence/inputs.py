"""What one margin may read of another: its own count, and nothing else."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mglm.distributions.model.roles import Roles, on_count
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError, listing
from mglm.estimation.margins.specification import Specification, knowing_their_counts
from mglm.formula.syntax import Call, Chain, Name, nodes_in, renamed, written


def _named_exposure(margin: Specification, margins: Sequence[Specification]) -> Specification | None:
    """The margin whose `name` this one has as its exposure, or as its count of claims."""
    volume = margin.main.volume
    texts = () if volume is None else (margin.per_claim or margin.exposure, volume.name)
    return next((other for other in margins if other is not margin and other.name and other.name in texts), None)


def tied(margins: Sequence[Specification]) -> list[Specification]:
    """With a count that goes by its margin's name spelt as that margin's response, in the formulas too."""
    columns = [name for margin in margins for name in margin.main.response.uses]
    spelt_out = [
        margin.among(columns) if (other := _named_exposure(margin, margins)) is None else _spelt_out(margin, other.main)
        for margin in margins
    ]
    return knowing_their_counts(spelt_out)


def _spelt_out(margin: Specification, count: GlmSpec) -> Specification:
    node = count.response.node
    term = written(node) if isinstance(node, Name | Call) else f"I({written(node)})"

    def spelt(formula: str) -> str:
        return formula if count.name in count.response.uses else renamed(formula, count.name, term)

    changes: dict[str, Any] = {"exposure" if margin.per_claim is None else "per_claim": written(node)}
    parameters = margin.parameters and {name: spelt(formula) for name, formula in margin.parameters.items()}
    occurrence = margin.occurrence and spelt(margin.occurrence)
    return replace(margin, formula=spelt(margin.formula), occurrence=occurrence, parameters=parameters, **changes)


def aliases(margins: Sequence[Specification]) -> list[str]:
    """The names that stand for a response in an exposure, and so must not be columns too."""
    named = filter(None, (_named_exposure(margin, margins) for margin in margins))
    return [other.main.name for other in named if other.name not in other.main.response.uses]


def check_inputs(margins: Sequence[Sequence[GlmSpec]]) -> None:
    """A response may feed only a margin whose own count it is; any other use gives no joint distribution."""
    mains = [specs[-1] for specs in margins]
    roles = Roles.of(mains)
    for i, specs in enumerate(margins):
        main, parent = mains[i], roles.parents.get(i)
        others = [other.response for other in mains if other is not main]
        allowed = [] if parent is None else [variable for spec in specs for variable in on_count(spec)]
        if parent is not None and allowed:
            _check_count_as_covariate(main, mains[parent], parent in roles.parents)
        for variable in (v for spec in specs for v in spec.inputs if v is not main.censored):
            if parent is not None and (variable is main.exposure or (variable in allowed and variable != main.weights)):
                variable = variable.with_name_for(mains[parent].response, "")
            used = {other.name for other in others}.intersection(variable.uses)
            if parent is not None and not used and variable.reveals(count := mains[parent].response):
                raise MglmError(
                    f"Margin {main.name!r} has {variable.name!r}, which is not known from its count. Write the count "
                    f"there as its margin does: {written(count.node)}."
                )
            if used:
                raise MglmError(
                    f"Margin {main.name!r} uses {min(used)!r}, which is another margin's response. A formula may use "
                    f"only its own count: for a total cost give exposure={min(used)!r}, or per_claim for single claims."
                )


def check_outcomes(margins: Sequence[Sequence[GlmSpec]]) -> None:
    """Refuse a margin that reads the column behind another's response, as `n` is behind `min(n, 4)`.

    The model says nothing of that column, so a prediction would take it from the data: from last year's claims.
    """
    roles = Roles.of([specs[-1] for specs in margins])
    for i, specs in enumerate(margins):
        _check_free_of_outcomes(specs, margins, roles.parents.get(i))


def _check_free_of_outcomes(specs: Sequence[GlmSpec], margins: Sequence[Sequence[GlmSpec]], parent: int | None) -> None:
    main = specs[-1]
    variables = [variable for spec in specs for variable in spec.inputs if variable is not main.censored]
    variables += [] if main.per_claim is None else [main.per_claim]
    if parent is not None:
        variables = [variable.with_name_for(margins[parent][-1].response, "") for variable in variables]
    for other_specs in margins:
        other = other_specs[-1]
        if other is main:
            continue
        for outcome in _outcomes(other_specs):
            for variable in variables:
                if outcome <= set(variable.uses):
                    raise MglmError(_reads_an_outcome(main, variable == main.volume, other, outcome))


def _outcomes(specs: Sequence[GlmSpec]) -> list[set[str]]:
    """Return sets of a response's columns. Whoever reads all of one set knows something of the response."""
    main = specs[-1]
    columns = set(main.response.uses)
    # The margin's own inputs are known beforehand, as `years` is in `cost / years` with weights='years'.
    known = {
        name for spec in specs for variable in spec.inputs if variable is not main.censored for name in variable.uses
    }
    outcomes = [columns - known or columns]
    if main.family.discrete:
        # Each part of a sum of counts is a count of claims itself.
        sums = [
            node for node in nodes_in(main.response.node) if isinstance(node, Chain) and set(node.operators) == {"+"}
        ]
        names = [part.name for node in sums for part in node.operands if isinstance(part, Name)]
        outcomes += [{name} for name in names if name not in known]
    return outcomes


def _reads_an_outcome(spec: GlmSpec, is_volume: bool, other: GlmSpec, columns: set[str]) -> str:
    response = written(other.response.node)
    if is_volume and other.family.discrete:
        argument = "exposure" if spec.per_claim is None else "per_claim"
        remedy = f"Write {argument}={response!r}"
        if spec.per_claim is not None:
            remedy += ", with missing='keep' for the policies whose claims differ from that count"
        remedy += ". Or use the same count in both margins."
    else:
        remedy = "Take it out of this margin. A formula may use only its own count, written as the count's margin does."
    return (
        f"Margin {spec.name!r} uses {listing(sorted(columns))}, from which another margin's response {response!r} is "
        f"made. Its predictions would depend on the claims that are already in the data. {remedy}"
    )


def _check_count_as_covariate(cost: GlmSpec, count: GlmSpec, is_conditional: bool) -> None:
    if is_conditional or not count.family.has_likelihood:
        why = "is itself conditional on another response" if is_conditional else "has no likelihood"
        raise MglmError(
            f"Margin {cost.name!r} has its count {count.name!r} in a formula, so its premium needs the law of that "
            f"count, which {why}. Take the count out of the formula, or give it a margin such as negative_binomial."
        )
