"""Requests for the columns of new data, which are read in the same way as the data of the fit."""

from collections.abc import Sequence
from dataclasses import replace

from mglm.distributions.shocks.specification import AcrossEntries
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError
from mglm.estimation.margins.result import MarginResult, readings_of
from mglm.frame.request import Argument, Request, RequiredColumns


def grouping_argument(by: str, number: int = 0) -> Argument:
    """Return the argument that reads a column, or a term such as cut(Age, [30, 50]), whose levels split a table.

    `number` tells several groupings apart, so that each gets a separate column in the prepared blocks.
    """
    return Argument(owner="by", key=f"levels by {number}", kind="levels", texts=(by,), for_claims=True)


def grouping_of_draws(by: str, number: int = 0) -> Argument:
    """Return the argument that reads the column or term whose levels split a simulated book. Only policies need it.

    A term such as `cut(Age, 5)` is refused. Its edges depend on all the rows, which a simulation does not survey.
    `number` is as for `grouping_argument`.
    """
    argument = replace(grouping_argument(by, number), for_claims=False)
    variable = argument.variable
    has_bands_without_edges = variable.kind == "C" and bool(variable.setting)
    if has_bands_without_edges:
        raise MglmError(f"by needs the edges of its bands here, as in cut({variable.name}, [25, 40, 60]).")
    return argument


def cluster_arguments(cluster: str | bool | Sequence[str] | None, across: AcrossEntries) -> list[Argument]:
    """Return the arguments that read the keys of the clusters, on policies and on their claims.

    `cluster` is the argument of `fit`. There is no key if each row is a cluster, or if errors are not clustered. A key
    of `across` is read only once.
    """
    if cluster is None or isinstance(cluster, bool):
        return []
    keys_of_across = {entry.cluster: entry.key_argument for entry in across.all}
    texts = [cluster] if isinstance(cluster, str) else cluster
    arguments = [
        keys_of_across.get(text, Argument("cluster", f"cluster {i}", "key", (text,))) for i, text in enumerate(texts)
    ]
    return [replace(argument, for_claims=True) for argument in arguments]


def request_like_the_fit(
    margins: Sequence[MarginResult], required: Sequence[RequiredColumns], dependence: Predictor | None = None
) -> Request:
    """Return a request for the `required` columns, whose text, missing values and repeats are treated as at the fit.

    `margins` are the fitted margins. `dependence` is the predictor of the copula's parameter, if that has a formula.
    """
    # All the margins of a model were read with the same options.
    rows_used = margins[0].rows
    response_columns = [name for margin in margins for name in margin.specification.main_spec.response.uses]
    return Request(
        required=tuple(required),
        frequency=rows_used.frequency,
        missing=rows_used.missing,
        on=rows_used.on,
        readings=readings_of(margins, dependence),
        ranges=rows_used.ranges,
        responses=response_columns,
    )
