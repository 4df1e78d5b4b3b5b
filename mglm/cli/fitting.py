"""What `mglm fit` does."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from mglm.cli.export import check_format, check_paths, export, show, wrote
from mglm.diagnostics import summary
from mglm.errors import MglmError
from mglm.findings import announce
from mglm.io.options import beside
from mglm.model import Model
from mglm.report.judging import HeldOut
from mglm.report.subject import Subject
from mglm.results.model import FittedModel
from mglm.storage import as_json
from mglm.system.writing import atomically


@dataclass(frozen=True)
class Outputs:
    model: Path | None
    report: Path | None
    tables: Path | None
    tariff: Path | None
    base: list[str]
    sql_table: str

    def __post_init__(self) -> None:
        check_format(self.tables)
        if self.tariff is not None and self.tariff.suffix.lower() not in (".xlsx", ".sql"):
            raise MglmError(f"Cannot write a tariff as {self.tariff.name}. End its name in .xlsx or .sql.")
        if self.base and self.tariff is self.report is None:
            raise MglmError("--base is for the tariff and the report. Give --tariff or --report, or leave it out.")
        if odd := [item for item in self.base if "=" not in item]:
            raise MglmError(f"--base takes COLUMN=VALUE, as in --base Area=C, and not {odd[0]!r}.")

    @property
    def paths(self) -> list[Path | None]:
        return [self.model, self.report, self.tables, self.tariff]

    @property
    def policy(self) -> dict[str, str]:
        return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in self.base)}

    def tariff_of(self, fitted: FittedModel) -> bytes:
        from mglm.actuarial.tariff.workbook import workbook

        assert self.tariff is not None
        tariff = fitted.tariff(self.policy)
        is_sql = self.tariff.suffix.lower() == ".sql"
        return f"{tariff.to_sql(self.sql_table)}\n".encode() if is_sql else workbook(tariff._rates)


@dataclass(frozen=True)
class Validation:
    held_out: Path | None
    claims: Path | None
    where: str | None
    folds: int | None
    groups: str | None

    def __post_init__(self) -> None:
        if (self.claims or self.where) and self.held_out is None:
            raise MglmError("--held-out-claims and --held-out-where are for the rows in --held-out. Give that too.")
        if self.groups is not None and self.folds is None:
            raise MglmError("--groups is for cross-validation. Give --folds too, as in --folds 5.")


def fit(config: Path, data: Path | None, outputs: Outputs, validation: Validation) -> None:
    model = Model.from_config(config)
    file, claims = model._data(data), model._defaults.get("claims")
    check_paths(outputs.paths, [config, file, model._file, claims, validation.held_out, validation.claims])
    its_claims = claims if validation.claims is None else beside(file, validation.claims)
    fitted = model.fit(file)
    parts = summary.model_parts(fitted._result)
    if validation.folds is not None:
        folds = model.cross_validate(file, validation.folds, validation.groups)
        parts += [summary.Heading("Cross-validation"), folds.reset_index(level=0).sort_index(kind="stable")]
    held_out = None
    if validation.held_out is not None:
        held_out = HeldOut.of(Subject(fitted._result), model._data(validation.held_out), its_claims, validation.where)
        announce(held_out.findings)
        parts += [summary.Heading(f"Held-out scores{held_out.condition}"), held_out.scores]
    # Every output is written before any takes its place, so that a failure leaves all the earlier ones whole.
    with ExitStack() as files:
        if outputs.model is not None:
            files.enter_context(atomically(outputs.model)).write_text(as_json(fitted._result), encoding="utf-8")
        if outputs.tariff is not None:
            files.enter_context(atomically(outputs.tariff)).write_bytes(outputs.tariff_of(fitted))
        if outputs.report is not None:
            from mglm.report.fit import render

            page = render(Subject(fitted._result), file, claims, held_out, outputs.policy)
            files.enter_context(atomically(outputs.report)).write_text(page, encoding="utf-8")
        if outputs.tables is not None:
            files.enter_context(export([_rating_tables(fitted)], outputs.tables))
    show(summary.as_text(parts))
    wrote(outputs.paths)


def _rating_tables(fitted: FittedModel) -> Any:
    tables = {name: margin.rating_table() for name, margin in fitted.margins.items()}
    table = pd.concat({name: table for name, table in tables.items() if len(table)} or tables, names=["response"])
    return pa.Table.from_pandas(table.reset_index(level=0), preserve_index=False)
