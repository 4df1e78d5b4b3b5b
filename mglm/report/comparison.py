"""The report on two fits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from mglm.findings import recorded
from mglm.report.parts import Picture, Table, one_at_a_time, page, score_table, specification
from mglm.results.comparison import Comparison
from mglm.system.progress import watched

_DOUBLE_LIFT = "Rows in bands of how far the two fits disagree. The better fit follows the actual rates."
_DISLOCATION = "The share of the rows whose premium would change by this much."


def _with_table(
    caption: str, table: Callable[..., pd.DataFrame], plot: Callable[..., Any], responses: Sequence[str]
) -> tuple[Picture, Table | None]:
    picture = Picture.of(caption, partial(plot, responses))
    if not picture.source:
        return picture, None
    return picture, Table.of(" + ".join(responses), _without_single_rows(table(responses)), "band", as_it_is=True)


def _without_single_rows(bands: pd.DataFrame) -> pd.DataFrame:
    """Return the table with blanks for the sums of a band of one row, which are one customer's claims and premiums."""
    sums = [name for name in bands if name not in ("rows", "share", "change")]
    return bands.assign(**{name: bands[name].mask(bands["rows"] == 1) for name in sums})


@watched("Drawing the report")
@one_at_a_time()
def render(comparison: Comparison) -> str:
    (first, second), fits, total = comparison._rivals.names, comparison._fits, comparison._responses(None)
    every = [total, *([name] for name in comparison._rivals.shared if [name] != total)]
    of_fits = [finding.about(name) for name, fit in fits.items() for finding in fit._model.findings]
    with recorded() as of_tables:
        double_lifts = [
            _with_table(_DOUBLE_LIFT, comparison.double_lift, comparison.plot_double_lift, names) for names in every
        ]
        dislocations = [_with_table(_DISLOCATION, comparison.dislocation, comparison.plot_dislocation, total)]
    return page(
        "comparison.html",
        title=f"Comparison: {second} against {first}",
        names=(first, second),
        scores=score_table("Both fits on the same rows", comparison._by_response()),
        vuong=Table.of(f"Vuong’s test: the gain in log-likelihood of {second}", comparison.vuong, "response"),
        warnings=[finding.text for finding in (*comparison._findings, *of_tables, *of_fits)],
        double_lifts=double_lifts,
        dislocations=dislocations,
        specifications={name: specification(fit._model) for name, fit in fits.items()},
    )
