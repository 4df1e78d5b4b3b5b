"""What `mglm fit` does."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from mglm.cli.export import check_paths, check_table_format, export_tables, print_output, print_written_paths
from mglm.diagnostics import summary
from mglm.errors import MglmError
from mglm.findings import warn_of_findings
from mglm.io.options import DataFile, claims_file_like
from mglm.model import Model
from mglm.report.subject import ReportSubject
from mglm.report.validation import HeldOutScores
from mglm.results.model import FittedModel
from mglm.storage import as_json
from mglm.system.writing import atomic_output


@dataclass(frozen=True)
class FitOutputs:
    """The files that `mglm fit` is asked to write. Making one checks the options. None means that a file is not wanted.

    Attributes:
        model: The file for the saved model.
        report: The file for the HTML report.
        tables: The file for the factors' rating tables.
        tariff: The file for the whole tariff, as a workbook or as SQL.
        base_items: The base policy of the tariff and the report, as items COLUMN=VALUE.
        sql_table: The name of the table that the SQL selects from.
        backtest_by: The column by whose levels the report back-tests the total, or None for the default.
    """

    model: Path | None
    report: Path | None
    tables: Path | None
    tariff: Path | None
    base_items: list[str]
    sql_table: str
    backtest_by: str | None

    def __post_init__(self) -> None:
        """Refuse a file of an unknown format, a malformed base policy, and an option that nothing would use."""
        check_table_format(self.tables)
        if self.tariff is not None and self.tariff.suffix.lower() not in (".xlsx", ".sql"):
            raise MglmError(f"Cannot write a tariff as {self.tariff.name}. End its name in .xlsx or .sql.")
        if self.base_items and self.tariff is None and self.report is None:
            raise MglmError("--base is for the tariff and the report. Give --tariff or --report, or leave it out.")
        if self.backtest_by is not None and self.report is None:
            raise MglmError("--backtest-by is for the report. Give --report, or leave it out.")
        for item in self.base_items:
            if "=" not in item:
                raise MglmError(f"--base takes COLUMN=VALUE, as in --base Area=C, and not {item!r}.")

    @property
    def paths(self) -> list[Path | None]:
        """Return the paths of the four outputs, with None for each that is not wanted."""
        return [self.model, self.report, self.tables, self.tariff]

    @property
    def base_policy(self) -> dict[str, str]:
        """Return the levels and values of the tariff's base policy, by column, from the items COLUMN=VALUE."""
        policy = {}
        for item in self.base_items:
            column, _, value = item.partition("=")
            policy[column.strip()] = value.strip()
        return policy

    def tariff_bytes(self, fitted: FittedModel) -> bytes:
        """Return the content of the file for a fitted model's tariff: SQL or a workbook, by the file's suffix."""
        from mglm.actuarial.tariff.workbook import workbook_bytes

        assert self.tariff is not None
        tariff = fitted.tariff(self.base_policy)
        if self.tariff.suffix.lower() == ".sql":
            return f"{tariff.to_sql(self.sql_table)}\n".encode()
        return workbook_bytes(tariff._rates)


@dataclass(frozen=True)
class ValidationOptions:
    """How `mglm fit` is asked to judge its fit: on held-out rows, by cross-validation, both or neither.

    Attributes:
        held_out: The file of held-out rows.
        held_out_claims: The file of their single claims, if the configuration's table lacks them.
        held_out_where: A condition that chooses among the held-out rows.
        folds: The number of folds of a cross-validation.
        groups: A column whose rows with equal values stay in one fold.
    """

    held_out: Path | None
    held_out_claims: Path | None
    held_out_where: str | None
    folds: int | None
    groups: str | None

    def __post_init__(self) -> None:
        """Refuse an option that has no effect without another."""
        if (self.held_out_claims or self.held_out_where) and self.held_out is None:
            raise MglmError("--held-out-claims and --held-out-where are for the rows in --held-out. Give that too.")
        if self.groups is not None and self.folds is None:
            raise MglmError("--groups is for cross-validation. Give --folds too, as in --folds 5.")


def fit(config_path: Path, data_path: Path | None, outputs: FitOutputs, validation: ValidationOptions) -> None:
    """Fit the model of a TOML configuration, validate it if asked, write the outputs, and print the summary.

    `data_path` takes the place of the configuration's data file, unless it is None.
    """
    model = Model.from_config(config_path)
    data_file = model._data_to_fit(data_path)
    claims = model._fit_defaults.get("claims")
    inputs = [config_path, data_file, model._configured_file, claims, validation.held_out, validation.held_out_claims]
    check_paths(outputs.paths, inputs)

    fitted = model.fit(data_file)
    sections = summary.model_parts(fitted._result)

    if validation.folds is not None:
        fold_scores = model.cross_validate(data_file, validation.folds, validation.groups)
        scores_by_response = fold_scores.reset_index(level=0).sort_index(kind="stable")
        sections += [summary.Heading("Cross-validation"), scores_by_response]

    held_out = None
    if validation.held_out is not None:
        held_out_file = model._data_to_fit(validation.held_out)
        held_out_claims = claims
        if validation.held_out_claims is not None:
            held_out_claims = claims_file_like(data_file, validation.held_out_claims)
        held_out = HeldOutScores.of(
            ReportSubject(fitted._result), held_out_file, held_out_claims, validation.held_out_where
        )
        warn_of_findings(held_out.findings)
        sections += [summary.Heading(f"Held-out scores{held_out.where_suffix}"), held_out.scores]

    _write_outputs(outputs, fitted, data_file, claims, held_out)
    print_output(summary.as_text(sections))
    print_written_paths(outputs.paths)


def _write_outputs(
    outputs: FitOutputs, fitted: FittedModel, data_file: DataFile, claims: Any, held_out: HeldOutScores | None
) -> None:
    """Write those of the saved model, the tariff, the report and the rating tables that the user has asked for.

    All are written to temporary files before any takes its place, so that a failure leaves the earlier files whole.
    Only the report uses the fit's `data_file` and `claims`, and its scores on `held_out` rows.
    """
    with ExitStack() as pending_files:
        if outputs.model is not None:
            temporary_path = pending_files.enter_context(atomic_output(outputs.model))
            temporary_path.write_text(as_json(fitted._result), encoding="utf-8")

        if outputs.tariff is not None:
            temporary_path = pending_files.enter_context(atomic_output(outputs.tariff))
            temporary_path.write_bytes(outputs.tariff_bytes(fitted))

        if outputs.report is not None:
            from mglm.report.fit import render

            subject = ReportSubject(fitted._result)
            page = render(subject, data_file, claims, held_out, outputs.base_policy, outputs.backtest_by)
            temporary_path = pending_files.enter_context(atomic_output(outputs.report))
            temporary_path.write_text(page, encoding="utf-8")

        if outputs.tables is not None:
            pending_files.enter_context(export_tables([_rating_tables(fitted)], outputs.tables))


def _rating_tables(fitted: FittedModel) -> pa.Table:
    """Return the rating tables of all margins as one Arrow table, whose first column names the response."""
    tables = {name: margin.rating_table() for name, margin in fitted.margins.items()}
    # A margin without factors has an empty table. If all are empty, they still supply the headers.
    tables_with_rows = {name: table for name, table in tables.items() if len(table)}
    if tables_with_rows:
        tables = tables_with_rows

    stacked = pd.concat(tables, names=["response"])
    return pa.Table.from_pandas(stacked.reset_index(level=0), preserve_index=False)
