"""Summaries, as one list of parts that prints in a terminal or shows in a notebook."""

import html
import textwrap
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from mglm.base.family import fixed, is_scaled
from mglm.design.design import Design
from mglm.design.penalties import ridges_of
from mglm.design.terms import Columns
from mglm.diagnostics import tables
from mglm.errors import counted, printable
from mglm.estimation.margins.learnt import TermFit
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, Kind, of_kind, without_estimate


class Heading(str):
    pass


Part: TypeAlias = str | pd.DataFrame

_MOST_ROWS = 60
_DECIMALS = {"z": 1, "tau": 3, "lower_tail": 3, "upper_tail": 3, "copula_loglik": 2, "aic": 2, "delta_aic": 2, "edf": 2}
_DECIMALS |= {"gain": 2, "statistic": 2, "ratio": 3, "gini": 4}
_PER_CENT = {"share": ".1%", "change": "+z.1%"}


def number(value: float, digits: int = 5) -> str:
    if np.isnan(value):
        return "–"
    return f"{value:,.1f}" if 1e3 <= abs(value) < 1e15 else f"{value:.{digits}g}"


def column_text(name: str, values: pd.Series) -> list[str]:
    if values.dtype.kind in "iu":
        return [f"{value:,}" for value in values]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    if name == "p_value":
        return ["–" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]
    if name in _PER_CENT:
        return ["–" if np.isnan(value) else format(value, _PER_CENT[name]) for value in values]
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    typical = float(sizes.median()) if len(sizes) else 1.0
    decimals = _DECIMALS.get(name, 0 if typical >= 1000 else 1 if typical >= 100 else 2 if typical >= 10 else 4)
    if name not in _DECIMALS and (sizes == np.round(sizes)).all() and typical > 1:
        decimals = 0

    def text(value: float) -> str:
        fits = value == 0 or ((name in _DECIMALS or abs(value) >= 5 * 10.0**-decimals) and abs(value) < 1e15)
        return f"{value:z,.{decimals}f}" if fits else number(value, 3)

    return ["–" if np.isnan(value) else text(value) for value in values]


def _cells(table: pd.DataFrame) -> tuple[list[list[str]], list[bool]]:
    """Columns of text, each headed by its name, and whether each is aligned on the right."""
    shown = table.head(_MOST_ROWS)
    columns = [[str(shown.index.name or ""), *map(str, shown.index)]]
    columns += [[str(name), *column_text(str(name), values)] for name, values in shown.items()]
    return [[printable(cell) for cell in column] for column in columns], [
        False,
        *(d.kind in "iuf" for d in shown.dtypes),
    ]


def _rest(table: pd.DataFrame) -> list[str]:
    return [f"… and {counted(len(table) - _MOST_ROWS, 'more row')}"] * (len(table) > _MOST_ROWS)


def as_text(parts: Iterable[Part]) -> str:
    lines: list[str] = []
    for part in parts:
        if isinstance(part, pd.DataFrame):
            columns, right = _cells(part)
            widths = [max(map(len, column)) for column in columns]
            for row in zip(*columns, strict=True):
                cells = (cell.rjust(w) if r else cell.ljust(w) for cell, w, r in zip(row, widths, right, strict=True))
                lines.append(("  " + "  ".join(cells)).rstrip())
            lines += [f"  {line}" for line in _rest(part)]
        elif isinstance(part, Heading):
            lines += [*[""] * bool(lines), printable(part)]
        else:
            lines += textwrap.wrap(
                printable(part), 110, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
            )
    return "\n".join(lines)


def as_html(parts: Iterable[Part]) -> str:
    pieces = []
    for part in parts:
        if isinstance(part, pd.DataFrame):
            columns, right = _cells(part)
            rows = [
                "".join(
                    f'<{tag} style="text-align:{"right" if r else "left"}">{html.escape(c)}</{tag}>'
                    for c, r in zip(row, right, strict=True)
                )
                for i, row in enumerate(zip(*columns, strict=True))
                for tag in ["td" if i else "th"]
            ]
            pieces += ["<table><tr>" + "</tr><tr>".join(rows) + "</tr></table>", *_rest(part)]
        else:
            tag = "h4" if isinstance(part, Heading) else "div"
            pieces.append(f"<{tag}>{html.escape(printable(part))}</{tag}>")
    # The classes keep a notebook from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


def _parameter(fit: GlmFit, name: str) -> str:
    if name in without_estimate(of_kind(fit.findings, Kind.UNDETERMINED)):
        return f"{name} not determined"
    return f"{name} {number(fit.reported.parameters[name], 4)}" + " (fixed)" * (name in fixed(fit.glm.spec.family))


def describe(fit: GlmFit) -> str:
    spec = fit.glm.spec
    optional = {"exposure": spec.exposure, "weights": spec.weights, "censored where": spec.censored}
    optional["truncated at"] = spec.truncated
    if not spec.uses_exposure:
        del optional["exposure"]
    items = [
        f"{spec.family.name}, {spec.link} link",
        *(f"{what} {v.name}" for what, v in optional.items() if v is not None),
    ]
    items += [_parameter(fit, name) for name in fit.glm.parameters]
    items += [f"{name} {formula}" for name, formula in spec.formulas.items()]
    if np.isfinite(fit.pearson) and not spec.is_yes_or_no:
        # Only a continuous family's dispersion is on the scale of Pearson's. A count's likelihood takes that as 1.
        assumed = "" if is_scaled(spec.family) else " (the family's is 1)"
        items.append(f"Pearson's dispersion {number(fit.pearson, 4)}{assumed}")
    return spec.heading(fit.n_obs) + ", ".join(items)


def convergence(fit: GlmFit) -> str:
    return f"{fit.glm.spec.estimator}: {counted(fit.steps, 'step')}, {fit.distance:.1g} s.e. from the MLE"


def _likelihoods(loglik: float, n_parameters: float, n_obs: int) -> str:
    if np.isnan(loglik):
        return "no likelihood, and so no AIC or BIC"
    aic, bic = (penalty * n_parameters - 2 * loglik for penalty in (2, np.log(n_obs)))
    return f"log-likelihood {number(loglik)}, AIC {number(aic)}, BIC {number(bic)}"


def rows_left_out(margin: MarginResult) -> list[str]:
    return [f"{counted(count, 'row')} {reason}." for reason, count in margin.rows.left_out.items()]


def notes(margin: MarginResult) -> list[str]:
    return list(dict.fromkeys(note for fit in margin.parts for note in (*fit.notes, *_on_new_rows(fit))))


def _on_new_rows(fit: GlmFit) -> list[str]:
    """Return a note if new rows take a dispersion that differs from the one that is shown."""
    if fit.reported is fit.predictive or fit.dispersion_factor == 1:
        return []
    return [
        f"Predictions, quantiles and draws use {fit.dispersion_factor:.4g} times this dispersion, to allow for the "
        f"{fit.n_obs - fit.residual_df:.4g} degrees of freedom that were fitted."
    ]


def warnings(findings: Iterable[Finding]) -> list[str]:
    return [f"Warning: {finding.on_screen}" for finding in findings]


def coefficients(margin: MarginResult) -> pd.DataFrame:
    """Those without an estimate are blank: their values only mark where the search stopped."""
    table = tables.coefficients(margin)
    blank = [np.isin(fit.glm.names, without_estimate(fit.findings)) for fit in margin.parts]
    table[np.concatenate(blank)] = np.nan
    return table


def _are_shown(margin: MarginResult) -> list[bool]:
    """A smooth's coefficients say nothing one by one, and those of credibility are many."""
    return _shown_of(predictor.design for fit in margin.parts for predictor in fit.glm.regressions)


def _shown_of(designs: Iterable[Design]) -> list[bool]:
    hidden = ((design.places(term).size, ridges_of(design, term)) for design in designs for term in design.terms)
    return [not ridges for size, ridges in hidden for _ in range(size)]


def terms(margin: MarginResult) -> pd.DataFrame:
    """Where a fit learns: each term's coefficients, its effective degrees of freedom, and any spread."""
    return _table_of_terms(tables.terms_of(margin))


def copula_terms(result: ModelResult) -> pd.DataFrame:
    """Return the same table for the formula of the dependence."""
    formula = result.estimate.formula
    if formula is None:
        return _table_of_terms([])
    design = formula.predictor.design
    fits = zip(design.terms, result.estimate.terms, strict=False)
    return _table_of_terms((f"{formula.name}.", columns, design.places(columns).size, term) for columns, term in fits)


def dependence(result: ModelResult) -> pd.DataFrame:
    """Return the copula's parameters, without the coefficients of smooths and of credibility."""
    table = tables.dependence(result)
    formula = result.estimate.formula
    shown = [] if formula is None else _shown_of([formula.predictor.design])
    return table.loc[shown + [True] * (len(table) - len(shown))]


def _table_of_terms(fits: Iterable[tuple[str, Columns, int, TermFit]]) -> pd.DataFrame:
    rows = {
        prefix + columns.text: (size, term.freedom, np.nan if term.spread is None else term.spread)
        for prefix, columns, size, term in fits
    }
    table = pd.DataFrame(list(rows.values()), list(rows), ["coefficients", "edf", "sd"])
    return table.dropna(axis=1, how="all")


def margin_parts(margin: MarginResult, alone: bool = True) -> list[Part]:
    name, formula = margin.specification.name, margin.specification.main.formula
    parts: list[Part] = [Heading(f"{name}: {formula}" if name else str(formula))]
    parts += [f"{describe(fit)}; {convergence(fit)}" for fit in margin.parts]
    if alone:
        deviance = sum(fit.deviance for fit in margin.fits)
        likelihoods = _likelihoods(margin.loglik, margin.n_parameters, margin.n_obs)
        parts += [f"{counted(margin.n_obs, 'row')}; {likelihoods}, deviance {number(deviance)}", *rows_left_out(margin)]
    parts.append(coefficients(margin).loc[_are_shown(margin), ["estimate", "std_error", "z", "p_value"]])
    if len(table := terms(margin)):
        parts.append(table)
    parts += [f"Note: {note}" for note in notes(margin)]
    return parts + warnings(finding for fit in margin.fits for finding in fit.findings)


def copula_title(result: ModelResult) -> str:
    copula = result.estimate.copula
    turned = f", rotated by {copula.rotation}°" if hasattr(copula, "rotation") else ""
    formula = result.estimate.formula
    if (across := result.estimate.across) is not None:
        return f"gaussian, {across.across.kind} across rows"
    return copula.name + turned + (f", {formula.name} {formula.predictor.design.formula}" if formula else "")


def model_parts(result: ModelResult) -> list[Part]:
    method = "joint maximum likelihood" if result.configuration.get("method") == "joint" else "IFM"
    parts: list[Part] = [
        Heading(f"{counted(len(result.margins), 'response')} on {counted(result.n_obs, 'row')}, by {method}")
    ]
    parts += [_likelihoods(result.loglik, result.n_parameters, result.n_obs), *rows_left_out(result.margins[0])]
    for i, margin in enumerate(result.margins):
        parts += margin_parts(margin, alone=False)
        parts += [f"Note: {note}" for note in result.notes_on(i)]
    parts.append(Heading(f"Copula: {copula_title(result)}, log-likelihood {number(result.estimate.loglik)}"))
    if len(parameters := dependence(result)):
        parts.append(parameters if result.covariance is not None else parameters[["estimate"]])
        parts += [copula_terms(result)] if result.estimate.terms else []
        parts += [tables.pairs(result)] if result.stack.dim > 1 else []
    parts += [f"Note: {note}" for note in result.estimate.notes] + warnings(result.estimate.findings)
    if len(result.candidates) > 1:
        table = pd.DataFrame(result.candidates).set_index("copula").rename_axis(None)
        parts += [Heading("Copulas tried"), table if table["note"].any() else table.drop(columns="note")]
    return parts
