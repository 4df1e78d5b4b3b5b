"""The report: one HTML file, with its pictures inside it, no scripts, and every user's text escaped."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from mglm._version import __version__
from mglm.data.progress import progress, watched
from mglm.diagnostics import figures
from mglm.errors import MglmError
from mglm.formula.claims import is_by_margin
from mglm.results import summary
from mglm.results.margin import FittedMargin
from mglm.results.model import FittedModel

# A longer table shows this many rows, and folds the others away.
_SHOWN, _MOST_FOLDED = 40, 20_000
# Residuals are held in memory, a value for each row.
_MOST_RESIDUALS = 10_000_000


@dataclass(frozen=True)
class Table:
    caption: str
    headers: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    folded: list[tuple[str, ...]]
    omitted: int

    @classmethod
    def of(cls, caption: str, frame: pd.DataFrame, index: str | None = None) -> "Table":
        if index is not None:
            frame = frame.rename_axis(index).reset_index()
        if len(frame) > 2 * _SHOWN and "exposure" in frame:
            frame, caption = (
                frame.sort_values("exposure", ascending=False, kind="stable"),
                f"{caption}, largest exposure first",
            )
        shown = _SHOWN if len(frame) > 2 * _SHOWN else len(frame)
        kept = frame.head(shown + _MOST_FOLDED)
        rows = list(zip(*(summary.column_text(str(name), values) for name, values in kept.items()), strict=True))
        headers = [_HEADERS.get(name, name.replace("_", " ")) for name in map(str, frame.columns)]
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
        picture = io.BytesIO()
        try:
            with warnings.catch_warnings():
                # The tables have every label in full, in the browser's fonts.
                warnings.filterwarnings("ignore", "Glyph .* missing from")
                draw().savefig(picture, format="png", dpi=120, metadata={"Software": None})
        except MglmError as error:
            return cls(f"A figure is left out. {error}", "")
        return cls(caption, "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode())


def _unused(rows: pd.DataFrame) -> list[str]:
    return [name for name in ("credibility", "group") if name in rows and rows[name].isna().all()]


def _margin(name: str, margin: FittedMargin, data: Any, claims: Any) -> dict[str, Any]:
    result, where = margin._result, margin._result.rows.where
    rating, own = margin.rating_table(), claims.get(name) if is_by_margin(claims) else claims
    rows: Any = {"where": where, "claims": None if result.specification.per_claim is None else own}
    keys = [key for key in ("factor", "part", "meaning") if key in rating]
    tables = [Table.of("Terms", terms, "term")] if len(terms := summary.terms(result)) else []
    tables += [
        Table.of(", ".join(map(str, key)), levels.drop(columns=[*keys, *_unused(levels)]))
        for key, levels in rating.groupby(keys, sort=False)
    ]
    caption = "Relativities against each factor’s base level, and curves against their mean."
    pictures = [Picture.of(caption, margin.plot_relativities)] if result.encodings else []
    caption = "The fitted rows in bands of predicted rate. Actual should follow expected."
    pictures.append(Picture.of(caption, lambda: margin.plot_lift(data, **rows)))
    if margin.n_obs <= _MOST_RESIDUALS:
        caption = "If the family is right, the residuals follow the line on the left and show no pattern on the right."
        pictures.append(Picture.of(caption, lambda: margin.plot_residuals(data, seed=0, **rows)))
    return {
        "name": name,
        "formula": margin.formula,
        "lines": [f"{summary.describe(fit)}; {summary.convergence(fit)}" for fit in result.fits],
        "figures": _figures(margin, deviance=margin.deviance),
        "notes": summary.notes(result),
        "tables": tables,
        "pictures": pictures,
        "coefficients": Table.of("Coefficients", summary.coefficients(result), "name"),
    }


def _figures(fit: FittedModel | FittedMargin, **more: float) -> dict[str, str]:
    values = {"log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic, **more}
    return {"rows used": f"{fit.n_obs:,}"} | {name: summary.number(v) for name, v in values.items() if not np.isnan(v)}


def _dependence(fitted: FittedModel, data: Any) -> dict[str, Any]:
    result, tables, pictures = fitted._result, [], []
    if len(fitted.dependence):
        tables.append(Table.of("Parameters", fitted.dependence, "name"))
        tables += [Table.of("Strength of dependence", fitted.pairs, "pair")] if result.stack.dim > 1 else []
    tables.append(Table.of("Copulas compared, best first", fitted.candidates))
    if result.stack.dim > 1 and all(own.family.has_likelihood for own in fitted.margins.values()):
        joint = fitted.joint_claims(data, where=result.margins[0].rows.where)
        tables.append(
            Table.of(
                "Joint claims, observed and expected", joint[["event", "rows", "observed", "copula", "independence"]]
            )
        )
        pictures.append(
            Picture.of(
                "A copula that fits expects about as many joint claims as were observed.",
                lambda: figures.joint_claims(joint),
            )
        )
    return {
        "title": summary.copula_title(result),
        "notes": result.estimate.notes,
        "across": result.estimate.across is not None,
        "tables": tables,
        "pictures": pictures,
    }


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


@watched("Drawing the report")
def render(fitted: FittedModel, data: Any, claims: Any = None) -> str:
    """`data` and `claims` are what the model was fitted to."""
    result = fitted._result
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(resources.files(__name__).joinpath("report.html").read_text(encoding="utf-8"))
    with warnings.catch_warnings(record=True) as caught:
        margins = [
            _margin(name, margin, data, claims) for name, margin in progress(list(fitted.margins.items()), "margins")
        ]
        dependence = _dependence(fitted, data)
    return template.render(
        version=__version__,
        responses=list(fitted.margins),
        figures=_figures(fitted),
        specification="\n".join(_toml(result.configuration)),
        left_out=summary.rows_left_out(result.margins[0]),
        warnings=list(dict.fromkeys([*fitted.warnings, *(str(warning.message) for warning in caught)])),
        margins=margins,
        dependence=dependence,
    )
