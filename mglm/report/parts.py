"""The tables and pictures that a report is made of, and the page around them."""

import base64
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any

import pandas as pd

from mglm._version import __version__
from mglm.diagnostics import summary
from mglm.errors import MglmError
from mglm.estimation.result import ModelResult

# A longer table shows this many rows, and folds the others away.
_SHOWN, _MOST_FOLDED = 40, 20_000

_RENDERING = Lock()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Makes the reports of several threads take turns.

    All figures share Matplotlib's parser of mathematics. And both it and pandas set warning filters for a moment, which
    two threads at once would leave behind.
    """
    with _RENDERING:
        yield


@dataclass(frozen=True)
class ReportTable:
    caption: str
    headers: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    folded: list[tuple[str, ...]]
    omitted: int

    @classmethod
    def of(cls, caption: str, frame: pd.DataFrame, index: str | None = None, as_it_is: bool = False) -> "ReportTable":
        """A frame whose headers are the user's is shown `as_it_is`, in its own order."""
        if index is not None:
            frame = frame.rename_axis(index).reset_index()
        if len(frame) > 2 * _SHOWN and "exposure" in frame and not as_it_is:
            frame, caption = (
                frame.sort_values("exposure", ascending=False, kind="stable"),
                f"{caption}, largest exposure first",
            )
        shown = _SHOWN if len(frame) > 2 * _SHOWN else len(frame)
        kept = frame.head(shown + _MOST_FOLDED)
        rows = list(zip(*(summary.column_text(str(name), values) for name, values in kept.items()), strict=True))
        headers = [name if as_it_is else _HEADERS.get(name, name.replace("_", " ")) for name in map(str, frame.columns)]
        return cls(
            caption,
            headers,
            [kind.kind in "iuf" for kind in frame.dtypes],
            rows[:shown],
            rows[shown:],
            len(frame) - len(kept),
        )


_HEADERS = {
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


@dataclass(frozen=True)
class Picture:
    """`source` is empty if the picture could not be made; the caption then says why."""

    caption: str
    source: str

    @classmethod
    def of(cls, caption: str, draw: Callable[[], Any]) -> "Picture":
        from mglm.report.images import as_png

        try:
            figure = draw()
        except MglmError as error:
            return cls(f"A figure is left out. {error.text}", "")
        return cls(caption, "data:image/png;base64," + base64.b64encode(as_png(figure)).decode())


def _toml(section: Mapping[str, Any]) -> Iterator[str]:
    def value(item: Any) -> str:
        if isinstance(item, Mapping):
            return "{ " + ", ".join(f"{value(key)} = {value(inner)}" for key, inner in item.items()) + " }"
        return json.dumps(item, ensure_ascii=False)

    yield from (f"{key} = {value(item)}" for key, item in section.items() if key not in ("data", "margins"))
    for heading, inner in (
        ("[data]", section.get("data")),
        *(("[[margins]]", margin) for margin in section.get("margins", ())),
    ):
        if inner:
            yield from ("", heading, *_toml(inner))


def specification(result: ModelResult) -> str:
    """As a configuration. A margin that was fitted on its own has kept none."""
    rows = result.margins[0].rows
    data: dict[str, Any] = {
        "where": rows.where,
        "frequency": rows.frequency,
        "cluster": rows.cluster,
        "on": list(rows.on),
    }
    data = {name: x for name, x in data.items() if x} | ({} if rows.missing == "error" else {"missing": rows.missing})
    own = {"data": data, "margins": [margin.specification.written() for margin in result.margins]}
    return "\n".join(_toml(result.configuration or own)).strip()


def score_table(caption: str, scores: pd.DataFrame) -> ReportTable:
    table = scores.reset_index()
    table.insert(table.columns.get_loc("expected") + 1, "ratio", table["actual"] / table["expected"])
    return ReportTable.of(caption, table)


def page(template: str, **content: Any) -> str:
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
