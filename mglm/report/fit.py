"""The report on one fit. The template `fit.html` reads the fields of each section here by name."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mglm.actuarial.tariff.axes import PointAxis
from mglm.actuarial.tariff.building import build_tariff
from mglm.actuarial.tariff.products import margins_with_tariffs
from mglm.actuarial.tariff.tables import LookupColumn, RelativityTable, TariffTables
from mglm.data.columns import label_of
from mglm.diagnostics import figures, pairs, rowwise, summary
from mglm.diagnostics import tables as result_tables
from mglm.diagnostics.rating import natural_order, rating_table
from mglm.diagnostics.under_shocks import reason_against_pairs
from mglm.errors import MglmError, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.observed import claims_of, lacks_claims
from mglm.estimation.result import ModelResult
from mglm.findings import record_warnings, warn_of_findings
from mglm.report.backtest import backtest_section
from mglm.report.parts import Picture, ReportTable, one_report_at_a_time, render_page
from mglm.report.specification import specification_text
from mglm.report.subject import ReportSubject
from mglm.report.validation import HeldOutScores, validation_section
from mglm.system.progress import progress, progress_stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Residuals are held in memory, with a value for each row. A fit to more rows than this has no picture of them.
_MAX_RESIDUAL_ROWS = 10_000_000
# The test of a copula takes time for each pair. With more responses than this, the report does not make it.
_MAX_TESTED_RESPONSES = 20


class _TariffSection(NamedTuple):
    """What a report shows of the tariff.

    Attributes:
        reasons: Why some margins have no tariff.
        base_rates: The rates of the base policy, or None if no margin has a tariff.
        base_policy: Pairs of a rating factor's name and its value for the base policy.
        relativity_tables: A table for each term.
    """

    reasons: Sequence[str]
    base_rates: ReportTable | None = None
    base_policy: Sequence[tuple[str, str]] = ()
    relativity_tables: Sequence[ReportTable] = ()


class _MarginReport(NamedTuple):
    """What a report shows of one margin.

    Attributes:
        name: The margin's name.
        formula: The formula of its mean.
        glm_descriptions: A line for each of its GLMs, which says what the GLM is and whether its fit converged.
        statistics: The number of rows, the log-likelihood and so on, as text by name.
        notes: Further sentences on the fit.
        tables: The terms, each factor's relativities, and the coefficients.
        relativity_pictures: The picture of its relativities and curves, if it has any.
        residual_pictures: The picture of its residuals, if the report has the data.
    """

    name: str
    formula: str
    glm_descriptions: list[str]
    statistics: dict[str, str]
    notes: Sequence[str]
    tables: list[ReportTable]
    relativity_pictures: list[Picture]
    residual_pictures: list[Picture]


class _DependenceSection(NamedTuple):
    """What a report shows of the copula.

    Attributes:
        title: The name of the copula, for the heading.
        notes: Sentences on how it was estimated.
        ties_rows: Whether it also ties the rows that share a key, and not only the responses within a row.
        has_shocks: Whether the rows of a key share a shock.
        tables: Its estimates, the candidates that were compared, the joint claims, and the test of its tails.
        pictures: Its checks against the data.
    """

    title: str
    notes: Sequence[str]
    ties_rows: bool
    has_shocks: bool
    tables: list[ReportTable]
    pictures: list[Picture]


@progress_stage("Drawing the report")
@one_report_at_a_time()
def render(
    subject: ReportSubject, data: Any, claims: Any, held_out: HeldOutScores | None, base: Any, backtest_by: Any
) -> str:
    """Return the HTML page on one fit: its tariff, warnings, scores, checks, estimates and specification.

    Args:
        subject: The fit.
        data: The policies that it was fitted to, or None. Without them there are no checks against the data.
        claims: The table of their single claims, if the fit has one.
        held_out: The scores on held-out rows, or None.
        base: The user's choice of the base policy, as a mapping from columns to values; or None for the default.
        backtest_by: The column by whose levels the total is back-tested, or None for the default.
    """
    result = subject.result
    with record_warnings() as report_findings:
        tariff = _tariff_section(subject.book, base)
        validation = validation_section(subject, data, claims, held_out)
        backtests = backtest_section(subject.book, data, claims, held_out, backtest_by)
        margins = [_margin_report(margin, data, claims) for margin in progress(result.margins, "margins")]
        dependence = None
        sizes = None
        if result.stack.size_copula is not None:
            sizes = _dependence_section(result, data, claims, of_sizes=True)
        if sizes is not None and result.stack.dim < 2 and not result.estimate.across_entries.all:
            # The size copula is the model's only one, so the candidates belong to its section.
            sizes.tables.append(_candidate_table(result))
        elif subject.is_model:
            dependence = _dependence_section(result, data, claims)

    # A section may repeat one of the fit's warnings, perhaps with words before it. The page has each warning once.
    fit_warnings = tuple(finding.text for finding in result.findings)
    new_findings = [finding for finding in report_findings if not finding.text.endswith(fit_warnings)]
    # The page leaves out the examples that would lead the user to the rows, so those go to the screen.
    warn_of_findings(finding for finding in new_findings if finding.with_examples)

    statistics = _fit_statistics(result) if subject.is_model else margins[0].statistics
    return render_page(
        "fit.html",
        title=f"Model report: {', '.join(subject.book.names)}",
        tariff=tariff,
        warnings=[*fit_warnings, *(finding.text for finding in new_findings)],
        validation=validation,
        backtests=backtests,
        statistics=statistics,
        rows_left_out=summary.rows_left_out(result.margins[0]),
        margins=margins,
        dependence=dependence,
        sizes=sizes,
        specification=specification_text(result),
    )


def _tariff_section(book: Book, given_base: Any) -> _TariffSection:
    """Return the base rates and relativities of the margins that have a tariff, and the reasons why others have none.

    `given_base` has the user's base values by column, or is None. If the tariff cannot be made, the report says why.
    But if the user gave a base, that may be at fault, and the error is raised.
    """
    book_with_tariff, reasons = margins_with_tariffs(book)
    if book_with_tariff is None:
        return _TariffSection(reasons)
    try:
        rates, findings = build_tariff(book_with_tariff, given_base)
    except MglmError as error:
        if given_base:
            raise
        return _TariffSection([*reasons, error.text])
    warn_of_findings(findings)

    # A rating factor may be in several tables, but is listed once.
    entries = [_base_policy_entry(rates, table, column) for table in rates.tables for column in table.lookup_columns]
    base_policy = list(dict.fromkeys(entries))

    base_rates = _base_rate_table(rates)
    relativity_tables = [ReportTable.of(table.text, table.display_frame(), verbatim=True) for table in rates.tables]
    return _TariffSection(reasons, base_rates, base_policy, relativity_tables)


def _base_rate_table(rates: TariffTables) -> ReportTable:
    """Return the table of the base policy's rates, with the columns `rate`, `base` and `per`."""
    frame = rates.base_frame()
    # Rates of very different sizes share the column, so each is formatted separately.
    frame = frame.assign(base=frame["base"].map(summary.format_number))
    table = ReportTable.of("The rates of the base policy", frame, index_header="rate")
    # The rates are text now, but are still to be aligned as numbers.
    return replace(table, is_numeric=[False, True, False])


def _base_policy_entry(rates: TariffTables, table: RelativityTable, column: LookupColumn) -> tuple[str, str]:
    """Return the name of a rating factor and its value for the base policy, for one look-up column of a table.

    A curve of one column of the data is shown in that column's unit: for the term log(power), the entry has the value
    of `power`. A term without a base level, as under credibility, is named as a whole.
    """
    data_column, *other_data_columns = column.axis.variable.uses
    is_curve_of_one_column = isinstance(column.axis, PointAxis) and not other_data_columns
    if is_curve_of_one_column and data_column in rates.base_policy:
        return data_column, label_of(rates.base_policy[data_column])
    if None in table.bases:
        return table.text, column.base_text
    return column.expression, column.base_text


def _margin_report(margin: MarginResult, data: Any, claims: Any) -> _MarginReport:
    """Return the tables, pictures and statistics of one margin.

    `data` has the policies that it was fitted to, or is None. `claims` has their single claims, if the fit has those.
    """
    tables = _rating_tables(margin)
    terms = summary.margin_term_table(margin)
    if len(terms):
        tables.insert(0, ReportTable.of("Terms", terms, index_header="term"))
    tables.append(ReportTable.of("Coefficients", summary.estimated_coefficients(margin), index_header="name"))

    relativity_pictures = []
    if margin.encodings:
        caption = "Each factor is against the level that the fit took as its base, and each curve against its mean."
        relativity_pictures.append(Picture.of(caption, partial(figures.relativities, margin)))

    residual_pictures = []
    if data is not None and margin.n_obs <= _MAX_RESIDUAL_ROWS:
        residual_pictures.append(_residual_picture(margin, data, claims))

    return _MarginReport(
        name=margin.name,
        formula=margin.specification.formula,
        glm_descriptions=[f"{summary.describe_glm(fit)}; {summary.describe_convergence(fit)}" for fit in margin.parts],
        statistics=_fit_statistics(margin, deviance=margin.deviance),
        notes=summary.margin_notes(margin),
        tables=tables,
        relativity_pictures=relativity_pictures,
        residual_pictures=residual_pictures,
    )


def _rating_tables(margin: MarginResult) -> list[ReportTable]:
    """Return a table of a margin's relativities by level, for each factor in each part of the margin."""
    rating = rating_table(margin)
    caption_columns = [name for name in ("factor", "part", "meaning") if name in rating]

    tables = []
    for caption_parts, levels in rating.groupby(caption_columns, sort=False):
        # Only a credibility term has credibilities, and only a fused factor has groups.
        empty_columns = [name for name in ("credibility", "group") if name in levels and levels[name].isna().all()]
        order = natural_order(levels["level"].tolist())
        frame = levels.drop(columns=[*caption_columns, *empty_columns]).iloc[order]
        tables.append(ReportTable.of(", ".join(map(str, caption_parts)), frame))
    return tables


def _residual_picture(margin: MarginResult, data: Any, claims: Any) -> Picture:
    """Return the picture of a margin's residuals, on the policies in `data` and the `claims` that it was fitted to."""
    margin_claims = claims_of(margin, claims)

    def draw() -> "Figure":
        # The residuals of a discrete response are randomised. A fixed seed makes the report the same each time.
        residuals = rowwise.residuals(margin, data, margin.rows.where, margin_claims, seed=0)
        return figures.residuals(residuals, margin.name)

    caption = "If the family is right, the residuals follow the line on the left and show no pattern on the right."
    return Picture.of(caption, draw)


def _fit_statistics(fit: ModelResult | MarginResult, deviance: float = np.nan) -> dict[str, str]:
    """Return a fit's number of rows, log-likelihood, AIC, BIC and any `deviance`, as text by name.

    A statistic that is NaN is left out, as the log-likelihood is under a quasi-likelihood.
    """
    statistics = {"rows used": f"{fit.n_obs:,}"}
    values = {"log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic, "deviance": deviance}
    for name, value in values.items():
        if not np.isnan(value):
            statistics[name] = summary.format_number(value)
    return statistics


def _dependence_section(whole: ModelResult, data: Any, claims: Any, of_sizes: bool = False) -> _DependenceSection:
    """Return the copula's estimates, and its checks against the training `data` and `claims` if those are given.

    They are those of the `whole` model's copula, or with `of_sizes` of its size copula.
    """
    result = whole.of_sizes if of_sizes else whole
    where = result.margins[0].rows.where
    n_joined_responses = result.stack.dim
    tables = _copula_tables(result)
    pictures = []

    has_rows = data is not None and not (result.has_only_sizes and lacks_claims(result.margins[0], claims))
    has_likelihoods = all(glm.spec.family.has_likelihood for glm in result.stack.glms)
    can_check = has_rows and n_joined_responses > 1 and has_likelihoods
    tests = []
    if can_check and n_joined_responses <= _MAX_TESTED_RESPONSES:
        tests = _copula_test_tables(whole, data, where, claims, of_sizes)
    if not can_check or reason_against_pairs(result) is not None:
        tables += tests
    else:
        joint_claims = pairs.joint_claims(result, data, where, claims)
        shown_columns = ["event", "rows", "observed", "copula", "independence"]
        tables.append(ReportTable.of("Joint claims, observed and expected", joint_claims[shown_columns]))
        tables += tests
        caption = "A copula that fits expects about as many joint claims as were observed."
        pictures.append(Picture.of(caption, partial(figures.joint_claims, joint_claims)))

        # With more responses, the panels of the tails take up to a minute.
        if n_joined_responses == 2:
            caption = "The observed tails should lie in the copula’s range."
            joint_tails = partial(pairs.joint_tails, result, data, where, claims)
            pictures.append(Picture.of(caption, lambda: figures.joint_tails(joint_tails())))

    return _DependenceSection(
        title=summary.copula_title(result),
        notes=result.estimate.notes,
        ties_rows=result.estimate.across is not None,
        has_shocks=bool(result.stack.shocks),
        tables=tables,
        pictures=pictures,
    )


def _copula_test_tables(
    result: ModelResult, data: Any, where: str | None, claims: Any, of_sizes: bool
) -> list[ReportTable]:
    """Return the table of `copula_tests` on the training rows, in a list. If there is none, a warning says why."""
    try:
        tests = pairs.copula_tests(result, data, where, seed=None, claims=claims, of_sizes=of_sizes)
    except MglmError as error:
        warn(f"The test of the copula is left out. {error.text}")
        return []
    caption = (
        f"Rows with both responses in the same {tests.attrs['share']:.0%} tail, where zeros count as low. "
        "A small p speaks against the copula."
    )
    counts = tests.round({"lower_observed": 0, "upper_observed": 0})
    counts = counts.astype({"lower_observed": int, "upper_observed": int})
    return [ReportTable.of(caption, counts, index_header="pair")]


def _copula_tables(result: ModelResult) -> list[ReportTable]:
    """Return the report's tables of a fit's dependence. Those that do not apply are left out.

    They show its parameters; the edf and spread of each term, if its formula has a penalty; Kendall's τ and the tail
    dependence of each pair of responses; and the AIC of each copula that was tried, even if that was only one.
    """
    joins_responses = result.stack.dim > 1
    has_dependence_across_rows = bool(result.estimate.across_entries.all)
    has_penalised_formula = bool(result.estimate.terms)
    tables = []

    parameters = result_tables.copula_table(result)
    if len(parameters):
        tables.append(ReportTable.of("Parameters", parameters, index_header="name"))
        if has_penalised_formula:
            tables.append(ReportTable.of("Terms", summary.copula_term_table(result), index_header="term"))
        if joins_responses:
            tables.append(
                ReportTable.of("Strength of dependence", result_tables.copula_pair_table(result), index_header="pair")
            )

    # One table has the candidates for both copulas, since each AIC is that of the whole model.
    if not result.has_only_sizes and (joins_responses or has_dependence_across_rows):
        tables.append(_candidate_table(result))
    return tables


def _candidate_table(result: ModelResult) -> ReportTable:
    """Return the report's table of the copulas and the size copulas that were tried, with their AICs."""
    return ReportTable.of("Copulas compared, best first", result_tables.candidate_table(result))
