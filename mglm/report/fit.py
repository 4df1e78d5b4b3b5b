"""The report on one fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mglm.actuarial.tariff.axes import PointAxis
from mglm.actuarial.tariff.building import rates_of
from mglm.actuarial.tariff.products import with_products
from mglm.actuarial.tariff.tables import Key, Rates
from mglm.actuarial.tariff.tables import RelativityTable as TariffTable
from mglm.data.columns import label_of
from mglm.diagnostics import figures, pairs, rowwise, summary
from mglm.diagnostics import tables as result_tables
from mglm.diagnostics.rating import natural_order, rating_table
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import claims_of
from mglm.estimation.result import ModelResult
from mglm.findings import announce, recorded
from mglm.report.judging import HeldOut, scores_and_pictures
from mglm.report.parts import Picture, ReportTable, one_at_a_time, page, specification
from mglm.report.subject import Subject
from mglm.system.progress import progress, watched

# Residuals are held in memory, a value for each row.
_MOST_RESIDUALS = 10_000_000


def _base(book: Book, given: Any) -> dict[str, Any]:
    """Of the margins that are products of tables, with the reasons of the others."""
    products, reasons = with_products(book)
    base: dict[str, Any] = {"table": None, "policy": [], "tariff": [], "reasons": reasons}
    if products is None:
        return base
    try:
        rates, findings = rates_of(products, given)
    except MglmError as error:
        if given:
            raise
        return base | {"reasons": [*base["reasons"], error.text]}
    announce(findings)
    policy = dict.fromkeys(_of_policy(rates, own, key) for own in rates.tables for key in own.keys)
    # Rates of very different sizes share the column, so each has its own digits.
    frame = rates.base_frame().assign(base=lambda table: table["base"].map(summary.number))
    table = replace(ReportTable.of("The rates of the base policy", frame, "rate"), numeric=[False, True, False])
    return base | {"table": table, "policy": list(policy), "tariff": [_of_tariff(own) for own in rates.tables]}


def _of_policy(rates: Rates, table: TariffTable, key: Key) -> tuple[str, str]:
    """A curve's base is shown in the unit of its column."""
    name, *others = key.axis.variable.uses
    if isinstance(key.axis, PointAxis) and not others and name in rates.policy:
        return name, label_of(rates.policy[name])
    return table.text if None in table.bases else key.reads, key.base_text


def _of_tariff(table: TariffTable) -> ReportTable:
    return ReportTable.of(table.text, table.shown(), as_it_is=True)


def _unused(rows: pd.DataFrame) -> list[str]:
    return [name for name in ("credibility", "group") if name in rows and rows[name].isna().all()]


def _margin(result: MarginResult, data: Any, claims: Any) -> dict[str, Any]:
    rating = rating_table(result)
    keys = [key for key in ("factor", "part", "meaning") if key in rating]
    tables = [ReportTable.of("Terms", terms, "term")] if len(terms := summary.terms(result)) else []
    tables += [
        ReportTable.of(
            ", ".join(map(str, key)),
            levels.drop(columns=[*keys, *_unused(levels)]).iloc[natural_order(levels["level"].tolist())],
        )
        for key, levels in rating.groupby(keys, sort=False)
    ]
    caption = "Each factor is against the level that the fit took as its base, and each curve against its mean."
    return {
        "name": result.name,
        "formula": result.specification.formula,
        "lines": [f"{summary.describe(fit)}; {summary.convergence(fit)}" for fit in result.parts],
        "figures": _figures(result, deviance=result.deviance),
        "notes": summary.notes(result),
        "tables": [*tables, ReportTable.of("Coefficients", summary.coefficients(result), "name")],
        "relativities": [Picture.of(caption, partial(figures.relativities, result))] if result.encodings else [],
        "residuals": [] if data is None or result.n_obs > _MOST_RESIDUALS else [_residuals(result, data, claims)],
    }


def _residuals(margin: MarginResult, data: Any, claims: Any) -> Picture:
    table = partial(rowwise.residuals, margin, data, margin.rows.where, claims_of(margin, claims), seed=0)
    caption = "If the family is right, the residuals follow the line on the left and show no pattern on the right."
    return Picture.of(caption, lambda: figures.residuals(table(), margin.name))


def _figures(fit: ModelResult | MarginResult, **more: float) -> dict[str, str]:
    values = {"log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic, **more}
    return {"rows used": f"{fit.n_obs:,}"} | {name: summary.number(v) for name, v in values.items() if not np.isnan(v)}


def _dependence(result: ModelResult, data: Any) -> dict[str, Any]:
    where = result.margins[0].rows.where
    parameters = result_tables.dependence(result)
    tables = []
    pictures = []
    if len(parameters):
        tables.append(ReportTable.of("Parameters", parameters, "name"))
        tables += [ReportTable.of("Terms", summary.copula_terms(result), "term")] if result.estimate.terms else []
        tables += (
            [ReportTable.of("Strength of dependence", result_tables.pairs(result), "pair")]
            if result.stack.dim > 1
            else []
        )
    if result.stack.dim > 1 or result.estimate.across is not None:
        tables.append(ReportTable.of("Copulas compared, best first", result_tables.candidates(result)))
    if data is not None and result.stack.dim > 1 and all(glm.spec.family.has_likelihood for glm in result.stack.glms):
        joint = pairs.joint_claims(result, data, where)
        tables.append(
            ReportTable.of(
                "Joint claims, observed and expected", joint[["event", "rows", "observed", "copula", "independence"]]
            )
        )
        pictures.append(
            Picture.of(
                "A copula that fits expects about as many joint claims as were observed.",
                lambda: figures.joint_claims(joint),
            )
        )
        # With more responses, its panels take up to a minute.
        if result.stack.dim == 2:
            caption = "The observed tails should lie in the copula’s range."
            pictures.append(Picture.of(caption, lambda: figures.joint_tails(pairs.joint_tails(result, data, where))))
    return {
        "title": summary.copula_title(result),
        "notes": result.estimate.notes,
        "across": result.estimate.across is not None,
        "tables": tables,
        "pictures": pictures,
    }


@watched("Drawing the report")
@one_at_a_time()
def render(subject: Subject, data: Any, claims: Any, held_out: HeldOut | None, policy: Any) -> str:
    """`data` and `claims` are what it was fitted to."""
    result = subject.result
    with recorded() as findings:
        base = _base(subject.book, policy)
        scores, judged = scores_and_pictures(subject, data, claims, held_out)
        margins = [_margin(margin, data, claims) for margin in progress(result.margins, "margins")]
        dependence = _dependence(result, data) if subject.is_model else None
    of_the_fit = tuple(finding.text for finding in result.findings)
    new_findings = [finding for finding in findings if not finding.text.endswith(of_the_fit)]
    # The page leaves out the examples that would lead the user to the rows, so those go to the screen.
    announce(finding for finding in new_findings if finding.with_examples)
    return page(
        "fit.html",
        title=f"Model report: {', '.join(subject.book.names)}",
        base=base,
        warnings=[*of_the_fit, *(finding.text for finding in new_findings)],
        scores=scores,
        judged=judged,
        figures=_figures(result) if subject.is_model else margins[0]["figures"],
        left_out=summary.rows_left_out(result.margins[0]),
        margins=margins,
        dependence=dependence,
        specification=specification(result),
    )
