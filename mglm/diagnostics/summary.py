"""Summaries, as one list of parts that prints in a terminal or shows in a notebook.

A part is a heading, a line of text or a table. The first half of this file lays parts out, and the second half makes
the parts of a margin and of a model.
"""

import html
import textwrap
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mglm.base.family import fixed_parameters_of, has_unknown_scale
from mglm.design.design import Design
from mglm.design.penalties import ridges_of_term
from mglm.diagnostics import tables
from mglm.errors import counted, printable
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind, parameters_without_estimate


class Heading(str):
    """A part of a summary that is shown as the title of the parts after it."""


Part: TypeAlias = str | pd.DataFrame

# A summary shows only so many rows of a table, and wraps its text at this width, so that it suits a screen.
_MAX_ROWS = 60
_LINE_WIDTH = 110
# What stands for NaN.
_BLANK = "–"
# From this size on, a float has no digits left for decimals, and a number is written with an exponent.
_MAX_FIXED_POINT = 1e15
# A p-value is shown to three decimals, so a smaller one than this is shown as a bound.
_MIN_P_VALUE = 0.001
# The columns that always have the same number of decimals, by name.
_DECIMALS = {
    "z": 1,
    "tau": 3,
    "lower_tail": 3,
    "upper_tail": 3,
    "copula_loglik": 2,
    "aic": 2,
    "delta_aic": 2,
    "edf": 2,
    "gain": 2,
    "statistic": 2,
    "ratio": 3,
    "gini": 4,
}
# The columns that are shown as percentages, with their formats.
_PERCENT_FORMATS = {"share": ".1%", "percentile": ".1%", "change": "+z.1%"}


class _TableText(NamedTuple):
    """The cells of a table as text.

    Attributes:
        columns: The index and then each column. The first cell of each is its header.
        is_right_aligned: Whether each is aligned on the right, as numbers are.
        footer: A line that counts the rows that are not shown, or "" if all are shown.
    """

    columns: list[list[str]]
    is_right_aligned: list[bool]
    footer: str


def format_number(value: float, digits: int = 5) -> str:
    """Return a number as text with so many significant `digits`, or from 1,000 on with commas and one decimal."""
    if np.isnan(value):
        return _BLANK
    if 1e3 <= abs(value) < _MAX_FIXED_POINT:
        return f"{value:,.1f}"
    return f"{value:.{digits}g}"


def format_column(name: str, values: pd.Series) -> list[str]:
    """Return each value of a table's column as text, in a format that depends on the column's `name` and its values.

    Floats share one number of decimals, so that they line up. A value that is too small or too large for that gets
    three significant digits instead.
    """
    if values.dtype.kind in "iu":
        return [f"{value:,}" for value in values]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    if name == "p_value":
        return [_p_value_text(value) for value in values]
    if name in _PERCENT_FORMATS:
        return [_BLANK if np.isnan(value) else format(value, _PERCENT_FORMATS[name]) for value in values]

    if name in _DECIMALS:
        decimals = _DECIMALS[name]
        smallest_shown = 0.0
    else:
        decimals = _decimals_for(values)
        # Rounding to these decimals could move a smaller value by more than a tenth.
        smallest_shown = 5 * 10.0**-decimals

    texts = []
    for value in values:
        if value == 0 or smallest_shown <= abs(value) < _MAX_FIXED_POINT:
            texts.append(f"{value:z,.{decimals}f}")
        else:
            texts.append(format_number(value, digits=3))
    return texts


def _p_value_text(p_value: float) -> str:
    """Return a p-value to three decimals, or as a bound if it is smaller, or as a dash if it is NaN."""
    if np.isnan(p_value):
        return _BLANK
    if p_value < _MIN_P_VALUE:
        return f"<{_MIN_P_VALUE}"
    return f"{p_value:.3f}"


def _decimals_for(values: pd.Series) -> int:
    """Return the number of decimals for a column: 4, 2, 1 or 0, as its median size reaches 0, 10, 100 or 1,000.

    Zeros and values that are not finite are ignored. Whole numbers get no decimals if their median size is above 1.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    median_size = float(sizes.median()) if len(sizes) else 1.0
    are_whole = (sizes == np.round(sizes)).all()

    if median_size >= 1000 or (are_whole and median_size > 1):
        return 0
    if median_size >= 100:
        return 1
    if median_size >= 10:
        return 2
    return 4


def _table_text(table: pd.DataFrame) -> _TableText:
    """Return the index and the columns of a table's first rows as text that is safe to print."""
    shown = table.head(_MAX_ROWS)
    columns = [[str(shown.index.name or ""), *map(str, shown.index)]]
    is_right_aligned = [False]
    for name, values in shown.items():
        columns.append([str(name), *format_column(str(name), values)])
        is_right_aligned.append(values.dtype.kind in "iuf")

    n_hidden_rows = len(table) - _MAX_ROWS
    footer = f"… and {counted(n_hidden_rows, 'more row')}" if n_hidden_rows > 0 else ""
    printable_columns = [[printable(cell) for cell in column] for column in columns]
    return _TableText(printable_columns, is_right_aligned, footer)


def as_text(parts: Iterable[Part]) -> str:
    """Return a summary as plain text. Each heading follows a blank line, and text and tables are indented beneath."""
    lines: list[str] = []
    for part in parts:
        if isinstance(part, pd.DataFrame):
            lines += _table_as_lines(part)
        elif isinstance(part, Heading):
            if lines:
                lines.append("")
            lines.append(printable(part))
        else:
            lines += textwrap.wrap(
                printable(part), _LINE_WIDTH, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
            )
    return "\n".join(lines)


def _table_as_lines(table: pd.DataFrame) -> list[str]:
    """Return a table as indented lines of plain text, in which the columns line up."""
    text = _table_text(table)
    padded_columns = []
    for column, is_right_aligned in zip(text.columns, text.is_right_aligned, strict=True):
        width = max(len(cell) for cell in column)
        padded_columns.append([cell.rjust(width) if is_right_aligned else cell.ljust(width) for cell in column])

    lines = [("  " + "  ".join(row)).rstrip() for row in zip(*padded_columns, strict=True)]
    if text.footer:
        lines.append(f"  {text.footer}")
    return lines


def as_html(parts: Iterable[Part]) -> str:
    """Return a summary's headings, lines of text and tables as HTML for a notebook."""
    elements = []
    for part in parts:
        if isinstance(part, pd.DataFrame):
            elements.append(_table_as_html(part))
        else:
            tag = "h4" if isinstance(part, Heading) else "div"
            elements.append(f"<{tag}>{html.escape(printable(part))}</{tag}>")
    # The classes keep a notebook from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(elements)}</div>'


def _table_as_html(table: pd.DataFrame) -> str:
    """Return a table's first rows as an HTML table, followed by a count of any rows that are not shown."""
    text = _table_text(table)
    rows = []
    for row_number, row in enumerate(zip(*text.columns, strict=True)):
        tag = "th" if row_number == 0 else "td"
        cells = []
        for cell, is_right_aligned in zip(row, text.is_right_aligned, strict=True):
            alignment = "right" if is_right_aligned else "left"
            cells.append(f'<{tag} style="text-align:{alignment}">{html.escape(cell)}</{tag}>')
        rows.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(rows)}</table>{text.footer}"


def _describe_parameter(fit: GlmFit, name: str) -> str:
    """Return the name of a GLM's constant parameter with its value, and a remark if it was fixed or is undetermined."""
    if name in parameters_without_estimate(findings_of_kind(fit.findings, FindingKind.UNDETERMINED)):
        return f"{name} not determined"
    text = f"{name} {format_number(fit.reported.parameters[name], digits=4)}"
    if name in fixed_parameters_of(fit.glm.spec.family):
        text += " (fixed)"
    return text


def describe_glm(fit: GlmFit) -> str:
    """Return one line on a fitted GLM: its family and link, its columns such as the exposure, and its parameters."""
    spec = fit.glm.spec
    items = [f"{spec.family.name}, {spec.link} link"]

    variables_by_purpose = {
        "exposure": spec.exposure if spec.uses_exposure else None,
        "weights": spec.weights,
        "censored where": spec.censored,
        "truncated at": spec.truncated,
    }
    for purpose, variable in variables_by_purpose.items():
        if variable is not None:
            items.append(f"{purpose} {variable.name}")

    items += [_describe_parameter(fit, name) for name in fit.glm.parameters]
    items += [f"{name} {formula}" for name, formula in spec.formulas.items()]
    if np.isfinite(fit.pearson) and not spec.is_bernoulli:
        # Only a continuous family's dispersion is on the scale of Pearson's. A count's likelihood takes that as 1.
        remark = "" if has_unknown_scale(spec.family) else " (the family's is 1)"
        items.append(f"Pearson's dispersion {format_number(fit.pearson, digits=4)}{remark}")
    return spec.summary_heading(fit.n_obs) + ", ".join(items)


def describe_convergence(fit: GlmFit) -> str:
    """Return the words for a GLM's estimator, its steps, and its distance from the maximum in standard errors."""
    return f"{fit.glm.spec.estimator}: {counted(fit.steps, 'step')}, {fit.distance:.1g} s.e. from the MLE"


def _describe_likelihood(loglik: float, n_parameters: float, n_obs: int) -> str:
    """Return the words for a fit's log-likelihood, AIC and BIC. A `loglik` of NaN means that it has none of them."""
    if np.isnan(loglik):
        return "no likelihood, and so no AIC or BIC"
    aic = 2 * n_parameters - 2 * loglik
    bic = np.log(n_obs) * n_parameters - 2 * loglik
    return f"log-likelihood {format_number(loglik)}, AIC {format_number(aic)}, BIC {format_number(bic)}"


def rows_left_out(margin: MarginResult) -> list[str]:
    """Return a sentence for each reason why the fit left rows out, with the number of those rows."""
    return [f"{counted(n_rows, 'row')} {reason}." for reason, n_rows in margin.rows.left_out.items()]


def margin_notes(margin: MarginResult) -> list[str]:
    """Return the remarks on a margin's GLMs, each once. One says if new rows take another dispersion than is shown."""
    texts: list[str] = []
    for fit in margin.parts:
        texts += fit.notes
        if fit.reported is not fit.predictive and fit.dispersion_factor != 1:
            texts.append(
                f"Predictions, quantiles and draws use {fit.dispersion_factor:.4g} times this dispersion, to allow for "
                f"the {fit.n_obs - fit.residual_df:.4g} degrees of freedom that were fitted."
            )
    return list(dict.fromkeys(texts))


def warning_lines(findings: Iterable[Finding]) -> list[str]:
    """Return a line of a summary for each doubt about a result."""
    return [f"Warning: {finding.on_screen}" for finding in findings]


def estimated_coefficients(margin: MarginResult) -> pd.DataFrame:
    """Return a margin's table of coefficients, with NaN in the rows of those that have no estimate.

    The value of such a coefficient only marks where the search stopped.
    """
    table = tables.coefficients(margin)
    has_no_estimate = [
        np.isin(fit.glm.coefficient_names, parameters_without_estimate(fit.findings)) for fit in margin.parts
    ]
    table[np.concatenate(has_no_estimate)] = np.nan
    return table


def _is_coefficient_shown(designs: Iterable[Design]) -> list[bool]:
    """Return whether a summary lists each coefficient of these designs. It hides the terms with a quadratic penalty.

    A smooth's coefficients say nothing one by one, and those of credibility are too many.
    """
    is_shown = []
    for design in designs:
        for term in design.terms:
            n_coefficients = design.coefficient_positions(term).size
            is_unpenalised = not ridges_of_term(design, term)
            is_shown += [is_unpenalised] * n_coefficients
    return is_shown


def margin_term_table(margin: MarginResult) -> pd.DataFrame:
    """Return each term's number of coefficients, effective degrees of freedom, and any spread of credibility.

    The table is empty unless the margin was fitted with a penalty or limits.
    """
    return _table_of_terms(tables.penalised_terms(margin))


def copula_term_table(result: ModelResult) -> pd.DataFrame:
    """Return each term's number of coefficients, edf and any spread, for a penalised formula of a model's copula."""
    formula = result.estimate.formula
    if formula is None:
        return _table_of_terms([])
    design = formula.predictor.design
    return _table_of_terms(
        tables.PenalisedTerm(f"{formula.parameter_name}.", term, design.coefficient_positions(term).size, term_fit)
        for term, term_fit in zip(design.terms, result.estimate.terms, strict=False)
    )


def _table_of_terms(penalised_terms: Iterable[tables.PenalisedTerm]) -> pd.DataFrame:
    """Return a row for each term, with its number of `coefficients` and its `edf`.

    If any term is under credibility, a column `sd` has the standard deviation of its effects.
    """
    rows = {}
    for term in penalised_terms:
        spread = np.nan if term.fit.spread is None else term.fit.spread
        rows[term.prefix + term.columns.text] = (term.n_coefficients, term.fit.edf, spread)
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=["coefficients", "edf", "sd"])
    return table.dropna(axis=1, how="all")


def _shown_dependence(result: ModelResult) -> pd.DataFrame:
    """Return the table of a copula's parameters, without the coefficients of smooths and of credibility."""
    table = tables.copula_table(result)
    formula = result.estimate.formula
    is_shown = [] if formula is None else _is_coefficient_shown([formula.predictor.design])
    # The rows after the formula's coefficients are constants and spreads.
    n_other_rows = len(table) - len(is_shown)
    return table.loc[is_shown + [True] * n_other_rows]


def margin_parts(margin: MarginResult, is_in_a_model: bool = False) -> list[Part]:
    """Return the summary of a fitted margin: its formula and GLMs, its coefficients and terms, its notes and warnings.

    If it `is_in_a_model`, the rows and the likelihood are left to the model's summary.
    """
    name = margin.specification.name
    formula = margin.specification.main_spec.formula
    parts: list[Part] = [Heading(f"{name}: {formula}" if name else str(formula))]
    parts += [f"{describe_glm(fit)}; {describe_convergence(fit)}" for fit in margin.parts]

    if not is_in_a_model:
        deviance = sum(fit.deviance for fit in margin.fits)
        likelihood = _describe_likelihood(margin.loglik, margin.n_parameters, margin.n_obs)
        parts.append(f"{counted(margin.n_obs, 'row')}; {likelihood}, deviance {format_number(deviance)}")
        parts += rows_left_out(margin)

    designs = [predictor.design for fit in margin.parts for predictor in fit.glm.formula_predictors]
    parts.append(
        estimated_coefficients(margin).loc[_is_coefficient_shown(designs), ["estimate", "std_error", "z", "p_value"]]
    )
    table_of_terms = margin_term_table(margin)
    if len(table_of_terms):
        parts.append(table_of_terms)

    parts += [f"Note: {note}" for note in margin_notes(margin)]
    for fit in margin.fits:
        parts += warning_lines(fit.findings)
    return parts


def copula_title(result: ModelResult) -> str:
    """Return the name of a model's copula, with any rotation and formula, and with any ties and shocks."""
    estimate = result.estimate
    title = estimate.copula.name
    if estimate.across is not None:
        title = f"gaussian, {estimate.across.across.kind} across rows"
    if hasattr(estimate.copula, "rotation"):
        title += f", rotated by {estimate.copula.rotation}°"
    if estimate.formula is not None:
        title += f", {estimate.formula.parameter_name} {estimate.formula.predictor.design.formula}"
    for shock in estimate.shocks:
        title += f", shock by {shock.shock.key.name}"
    return title


def model_parts(result: ModelResult) -> list[Part]:
    """Return the summary of a fitted model: its likelihood, each margin, the copula, and the copulas it tried."""
    method = "joint maximum likelihood" if result.configuration.get("method") == "joint" else "IFM"
    title = f"{counted(len(result.margins), 'response')} on {counted(result.n_obs, 'row')}, by {method}"
    parts: list[Part] = [Heading(title), _describe_likelihood(result.loglik, result.n_parameters, result.n_obs)]
    parts += rows_left_out(result.margins[0])

    for index, margin in enumerate(result.margins):
        parts += margin_parts(margin, is_in_a_model=True)
        parts += [f"Note: {note}" for note in result.notes_on(index)]
    parts += _copula_parts(result, "Copula")
    if result.stack.size_copula is not None:
        parts += _copula_parts(result.of_sizes, "Size copula")
    else:
        parts += warning_lines(result.size_estimate.findings)

    if len(result.candidates) > 1 or len(result.size_candidates) > 1:
        candidates = tables.candidate_table(result).set_index("copula").rename_axis(None)
        if not candidates["note"].any():
            candidates = candidates.drop(columns="note")
        parts += [Heading("Copulas tried"), candidates]
    return parts


def _copula_parts(result: ModelResult, noun: str) -> list[Part]:
    """Return the summary of a model's copula: its parameters, the strength of each pair, and its notes and warnings.

    The heading starts with the `noun`.
    """
    estimate = result.estimate
    parts: list[Part] = [Heading(f"{noun}: {copula_title(result)}, log-likelihood {format_number(estimate.loglik)}")]

    parameters = _shown_dependence(result)
    if len(parameters):
        has_standard_errors = result.covariance is not None
        parts.append(parameters if has_standard_errors else parameters[["estimate"]])
        if estimate.terms:
            parts.append(copula_term_table(result))
        if result.stack.dim > 1:
            parts.append(tables.copula_pair_table(result))

    parts += [f"Note: {note}" for note in estimate.notes]
    parts += warning_lines([*estimate.findings_on_shocks, *estimate.findings])
    return parts
