"""The report on two fits."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from mglm.diagnostics import figures
from mglm.diagnostics.validation.comparing import CHANGES, Rivals
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, recorded
from mglm.report.parts import Picture, ReportTable, one_at_a_time, page, score_table, specification
from mglm.system.progress import watched

_BANDS = 10
_DOUBLE_LIFT = "Rows in bands of how far the two fits disagree. The better fit follows the actual rates."
_DISLOCATION = "The share of the rows whose premium would change by this much."


def _with_table(
    caption: str, bands: Callable[[Sequence[str]], pd.DataFrame], plot: Callable[..., Any], responses: Sequence[str]
) -> tuple[Picture, ReportTable | None]:
    """`plot` takes the table of `bands`, and the name of the `response`."""
    title = " + ".join(responses)
    picture = Picture.of(caption, lambda: plot(bands(responses), response=title))
    if not picture.source:
        return picture, None
    return picture, ReportTable.of(title, _without_single_rows(bands(responses)), "band", as_it_is=True)


def _without_single_rows(bands: pd.DataFrame) -> pd.DataFrame:
    """Return the table with blanks for the sums of a band of one row, which are one customer's claims and premiums."""
    sums = [name for name in bands if name not in ("rows", "share", "change")]
    return bands.assign(**{name: bands[name].mask(bands["rows"] == 1) for name in sums})


@watched("Drawing the report")
@one_at_a_time()
def render(rivals: Rivals, fits: Mapping[str, ModelResult], total: list[str], findings: Sequence[Finding]) -> str:
    """`total` are the responses that make up the premium, and `findings` are those of the comparison."""
    first, second = rivals.names
    every = [total, *([name] for name in rivals.shared if [name] != total)]
    of_fits = [finding.about(name) for name, fit in fits.items() for finding in fit.findings]
    with recorded() as of_tables:
        bands = partial(rivals.double_lift, bins=_BANDS)
        plot = partial(figures.double_lift, names=rivals.names)
        double_lifts = [_with_table(_DOUBLE_LIFT, bands, plot, responses) for responses in every]
        changes = partial(rivals.dislocation, edges=CHANGES)
        dislocations = [_with_table(_DISLOCATION, changes, partial(figures.dislocation, names=rivals.names), total)]
    return page(
        "comparison.html",
        title=f"Comparison: {second} against {first}",
        names=(first, second),
        scores=score_table("Both fits on the same rows", rivals.scores_by_response()),
        vuong=ReportTable.of(f"Vuong’s test: the gain in log-likelihood of {second}", rivals.vuong(), "response"),
        warnings=[finding.text for finding in (*findings, *of_tables, *of_fits)],
        double_lifts=double_lifts,
        dislocations=dislocations,
        specifications={name: specification(fit) for name, fit in fits.items()},
    )
