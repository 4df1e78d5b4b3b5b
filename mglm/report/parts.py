"""The tables and pictures that a report is made of, and the page around them.

The HTML templates beside this file read the fields of these classes by name.
"""

import base64
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Any

import pandas as pd

from mglm._version import __version__
from mglm.diagnostics import summary
from mglm.errors import MglmError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Charts of lift and of double lift are by deciles.
N_LIFT_BANDS = 10

# A long table shows this many rows, and folds the others away.
_N_VISIBLE_ROWS = 40
# A table is long if it has more rows than this. So a fold always hides more rows than the table shows.
_MAX_UNFOLDED_ROWS = 2 * _N_VISIBLE_ROWS
# The fold holds at most this many rows, which limits the size of the file.
_MAX_FOLDED_ROWS = 20_000

# The headers that a report gives to mglm's columns. Any other name has its underscores turned into spaces.
_READABLE_HEADERS = {
    "std_error": "standard error",
    "p_value": "p",
    "tau": "Kendall’s τ",
    "aic": "AIC",
    "ratio": "actual / expected",
    "loglik": "log-likelihood",
    "gini": "Gini",
    "n_parameters": "parameters",
    "copula_loglik": "copula log-likelihood",
    "lower": "95% lower",
    "upper": "95% upper",
}

_RENDERING_LOCK = Lock()


@contextmanager
def one_report_at_a_time() -> Iterator[None]:
    """Hold a lock, so that threads which write reports take turns.

    All figures share Matplotlib's parser of mathematics. And both it and pandas set warning filters for a moment, which
    two threads at once would leave behind.
    """
    with _RENDERING_LOCK:
        yield


@dataclass(frozen=True)
class ReportTable:
    """A table on a report's page, with all its cells as text.

    Attributes:
        caption: The title above the table.
        headers: The name of each column.
        is_numeric: For each column, whether it holds numbers, which are aligned to the right.
        visible_rows: The rows that are always shown.
        folded_rows: The further rows of a long table, which the reader can unfold.
        n_omitted_rows: The number of rows that are not on the page at all.
    """

    caption: str
    headers: list[str]
    is_numeric: list[bool]
    visible_rows: list[tuple[str, ...]]
    folded_rows: list[tuple[str, ...]]
    n_omitted_rows: int

    @classmethod
    def of(
        cls, caption: str, frame: pd.DataFrame, *, index_header: str | None = None, verbatim: bool = False
    ) -> "ReportTable":
        """Return a data frame as a table for the page. A long table is folded, with its largest exposures in view.

        Args:
            caption: The title above the table.
            frame: The numbers and labels.
            index_header: If this is given, the frame's index becomes the first column, with this header.
            verbatim: Whether to keep the frame's headers and the order of its rows, as when the headers are the user's.
        """
        if index_header is not None:
            frame = frame.rename_axis(index_header).reset_index()

        is_long = len(frame) > _MAX_UNFOLDED_ROWS
        if is_long and "exposure" in frame and not verbatim:
            frame = frame.sort_values("exposure", ascending=False, kind="stable")
            caption = f"{caption}, largest exposure first"

        n_visible = _N_VISIBLE_ROWS if is_long else len(frame)
        on_page = frame.head(n_visible + _MAX_FOLDED_ROWS)
        text_columns = [summary.format_column(str(name), values) for name, values in on_page.items()]
        rows = list(zip(*text_columns, strict=True))

        headers = [str(name) for name in frame.columns]
        if not verbatim:
            headers = [_READABLE_HEADERS.get(name, name.replace("_", " ")) for name in headers]
        return cls(
            caption=caption,
            headers=headers,
            is_numeric=[dtype.kind in "iuf" for dtype in frame.dtypes],
            visible_rows=rows[:n_visible],
            folded_rows=rows[n_visible:],
            n_omitted_rows=len(frame) - len(on_page),
        )


@dataclass(frozen=True)
class Picture:
    """A figure on a report's page.

    Attributes:
        caption: The text below the figure. If the figure could not be made, this says why.
        data_url: The whole image as a data URL, so that the page needs no other file; or "" if there is no figure.
    """

    caption: str
    data_url: str

    @classmethod
    def of(cls, caption: str, draw: Callable[[], "Figure"]) -> "Picture":
        """Return the figure that `draw` makes, as a picture. If mglm refuses to draw it, the reason takes its place."""
        from mglm.report.images import as_png

        try:
            figure = draw()
        except MglmError as error:
            return cls(f"A figure is left out. {error.text}", data_url="")
        encoded_image = base64.b64encode(as_png(figure)).decode()
        return cls(caption, data_url=f"data:image/png;base64,{encoded_image}")


def score_table(caption: str, scores: pd.DataFrame) -> ReportTable:
    """Return a frame of scores as a table for the page, with the ratio of actual to expected after those two totals."""
    frame = scores.reset_index()
    after_expected = frame.columns.get_loc("expected") + 1
    frame.insert(after_expected, "ratio", frame["actual"] / frame["expected"])
    return ReportTable.of(caption, frame)


def render_page(template: str, **content: Any) -> str:
    """Return the HTML of a page, from the name of a Jinja template in this package and the values that it reads.

    All text is escaped, and a name that the template reads but is not given is an error.
    """
    # The command loads this module for its scores too, which need no page.
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **content)
