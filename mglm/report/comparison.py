"""The report that compares two fits on the same rows."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from mglm.diagnostics import figures
from mglm.diagnostics.validation.comparing import DEFAULT_CHANGE_EDGES, ComparedFits
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, record_warnings
from mglm.report.parts import N_LIFT_BANDS, Picture, ReportTable, one_report_at_a_time, render_page, score_table
from mglm.report.specification import specification_text
from mglm.system.progress import progress_stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOUBLE_LIFT_CAPTION = "Rows in bands of how far the two fits disagree. The better fit follows the actual rates."
_DISLOCATION_CAPTION = "The share of the rows whose premium would change by this much."


class _BandChart(NamedTuple):
    """A picture of rows in bands, and the table of its numbers. There is no table if the picture could not be made."""

    picture: Picture
    table: ReportTable | None


def _band_chart(
    caption: str,
    tabulate: Callable[[Sequence[str]], pd.DataFrame],
    plot: Callable[..., "Figure"],
    responses: Sequence[str],
) -> _BandChart:
    """Return a double lift or dislocation chart of the summed premium of some responses, with its table.

    Args:
        caption: The text below the picture.
        tabulate: It takes the responses, and returns a table with a row for each band.
        plot: It takes that table and a title as `response`, and returns the figure.
        responses: The names of the responses whose premiums are added up.
    """
    title = " + ".join(responses)
    # The table is made within the drawing, so that a refusal to make it becomes the picture's caption.
    picture = Picture.of(caption, lambda: plot(tabulate(responses), response=title))
    if not picture.data_url:
        return _BandChart(picture, table=None)

    bands = _blank_bands_of_one_row(tabulate(responses))
    return _BandChart(picture, ReportTable.of(title, bands, index_header="band", verbatim=True))


def _blank_bands_of_one_row(bands: pd.DataFrame) -> pd.DataFrame:
    """Return a table of bands without the sums of any band of one row, which are one customer's claims and premiums."""
    has_one_row = bands["rows"] == 1
    sum_columns = [name for name in bands if name not in ("rows", "share", "change")]
    return bands.assign(**{name: bands[name].mask(has_one_row) for name in sum_columns})


@progress_stage("Drawing the report")
@one_report_at_a_time()
def render(
    rivals: ComparedFits, fits: Mapping[str, ModelResult], premium_responses: list[str], findings: Sequence[Finding]
) -> str:
    """Return the HTML page that compares two fits: scores, Vuong's test, double lift, dislocation and specifications.

    Args:
        rivals: Both fits' predictions on the same rows. The first fit is in force, and the second would replace it.
        fits: Both fits, by name.
        premium_responses: The responses that add up to the premium.
        findings: The doubts that arose when the predictions were made.
    """
    first_name, second_name = rivals.names
    fit_findings = [finding.with_subject(name) for name, fit in fits.items() for finding in fit.findings]

    # The whole premium has a double lift chart, and so has each response that is not the whole premium.
    response_sets = [premium_responses]
    response_sets += [[name] for name in rivals.shared_responses if [name] != premium_responses]

    with record_warnings() as chart_findings:
        tabulate_lift = partial(rivals.double_lift, bins=N_LIFT_BANDS)
        plot_lift = partial(figures.double_lift, names=rivals.names)
        double_lifts = [
            _band_chart(_DOUBLE_LIFT_CAPTION, tabulate_lift, plot_lift, responses) for responses in response_sets
        ]

        tabulate_changes = partial(rivals.dislocation, edges=DEFAULT_CHANGE_EDGES)
        plot_changes = partial(figures.dislocation, names=rivals.names)
        dislocation = _band_chart(_DISLOCATION_CAPTION, tabulate_changes, plot_changes, premium_responses)

    vuong_caption = f"Vuong’s test: the gain in log-likelihood of {second_name}"
    return render_page(
        "comparison.html",
        title=f"Comparison: {second_name} against {first_name}",
        first_name=first_name,
        second_name=second_name,
        scores=score_table("Both fits on the same rows", rivals.scores_by_response()),
        vuong=ReportTable.of(vuong_caption, rivals.vuong(), index_header="response"),
        warnings=[finding.text for finding in (*findings, *chart_findings, *fit_findings)],
        double_lifts=double_lifts,
        dislocations=[dislocation],
        specifications={name: specification_text(fit) for name, fit in fits.items()},
    )
