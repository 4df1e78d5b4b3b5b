"""What the commands do, other than `fit` and `simulate`."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mglm import testing
from mglm.actuarial.contracts.pricing import Pricing
from mglm.actuarial.portfolio import premiums
from mglm.cli.export import check_paths, check_table_format, export_tables, print_output, print_written_paths
from mglm.cli.items import data_file_with_options, expressions_by_name
from mglm.data.block import Block
from mglm.data.columns import as_labels
from mglm.data.source import Source
from mglm.diagnostics import summary
from mglm.diagnostics.validation.comparing import RESERVED_COLUMNS
from mglm.errors import MglmError, printable, warn
from mglm.estimation.book import Book
from mglm.findings import warn_of_findings
from mglm.io.options import claims_file_like
from mglm.model import load
from mglm.numerics import Array
from mglm.registry import registry
from mglm.results import comparison
from mglm.results.model import FittedModel
from mglm.system.progress import progress_stage


def predict(
    model_path: Path,
    data_path: Path,
    output_path: Path | None,
    kept_columns: list[str],
    read_items: list[str],
    term_items: list[str],
    history_path: Path | None,
    per_unit: bool,
) -> None:
    """Write a table of each row's predicted means, and of the mean and numerical error of each contract term.

    The rows are read, predicted and written a block at a time, so the file need not fit in memory.

    Args:
        model_path: The saved model or margin.
        data_path: The rows to predict.
        output_path: The file to write, or None for CSV on standard output.
        kept_columns: Columns of the data to copy to the front of the table, such as the policy number.
        read_items: How to read the data and the history, as items KEY=VALUE.
        term_items: The contract terms to price, as items NAME=EXPRESSION.
        history_path: Earlier rows with their claims, for a model with ties across rows.
        per_unit: Whether to predict for one unit of exposure.
    """
    check_paths([output_path], inputs=[model_path, data_path, history_path])
    check_table_format(output_path)

    # A margin on its own is treated as a model with one margin.
    fitted = FittedModel(load(model_path)._model)
    data_file = data_file_with_options(data_path, read_items)
    history_file = None if history_path is None else data_file_with_options(history_path, read_items)
    book = fitted._conditional_book(data_file, history=history_file, per_unit=per_unit)

    pricing = None
    headers = list(book.names)
    if term_items:
        pricing = Pricing.of(book, expressions_by_name("--term", term_items))
        headers += pricing.columns
    _check_headers_differ(kept_columns, book.names, headers)

    with progress_stage("Opening the data"):
        if pricing is None:
            frame = book.prepare(data_file, for_mean=True, copies=kept_columns)
        else:
            frame = pricing.prepare(data_file, kept_columns)
        source = frame.checked_rows(adding_up=False)

    # If the table goes to the terminal, there is no progress line, which would be drawn among its rows.
    is_to_terminal = output_path is None and sys.stdout is not None and sys.stdout.isatty()
    progress = nullcontext() if is_to_terminal else progress_stage("Predicting")
    tables = _prediction_tables(source, book, pricing, kept_columns, headers)
    with progress, export_tables(tables, output_path):
        # Prices depend on the whole distribution, as draws do, so the same doubts bear on them.
        if pricing is not None:
            warn_of_findings(fitted._findings_on_draws)


def _check_headers_differ(
    kept_columns: Sequence[str], response_names: Sequence[str], predicted_headers: list[str]
) -> None:
    """Refuse a table of predictions in which a kept column or a response would share its header with another column.

    `predicted_headers` are those of all the responses and contract terms.
    """
    all_headers = [*set(kept_columns), *predicted_headers]
    repeated = [name for name in (*kept_columns, *response_names) if all_headers.count(name) > 1]
    if repeated:
        raise MglmError(
            f"Two columns would have the header {min(repeated)!r}. Leave it out of --keep, or rename the term."
        )


def _prediction_tables(
    source: Source[Block], book: Book, pricing: Pricing | None, kept_columns: list[str], headers: list[str]
) -> Iterator[pa.Table]:
    """Yield an Arrow table for each block of rows, in order: the kept columns, the means, and any prices with errors.

    Args:
        source: The blocks of rows.
        book: The fitted model, with any history.
        pricing: The contract terms to price, or None.
        kept_columns: The columns to copy from the data.
        headers: The names of the predicted columns: one for each response, and then two for each term.
    """

    def predict_block(block: Block) -> tuple[dict[str, Any], Array, Any]:
        """Return a block's kept columns, its means as (rows, responses), and its raw prices or None."""
        means = premiums.means(book, block)
        copies = {name: _kept_column(block, name) for name in kept_columns}
        raw_prices = None if pricing is None else pricing(block)
        return copies, means, raw_prices

    for copies, means, raw_prices in source.each(predict_block):
        values = premiums.checked_means(book, means)
        if pricing is not None:
            values = np.hstack([values, pricing.means_and_errors(raw_prices)])
        predicted_columns = dict(zip(headers, values.T, strict=True))
        yield pa.table(copies | predicted_columns)


def _kept_column(block: Block, name: str) -> pa.Array:
    """Return a column that the user wants copied from the data to the output, as an Arrow array.

    A file with types, such as Parquet, has supplied an array, which keeps its type. Any other column becomes text, in
    which empty and missing cells are null.
    """
    column = block.output_copies[name]
    if isinstance(column, pa.Array):
        if pa.types.is_dictionary(column.type):
            return column.dictionary_decode()
        return column

    column = as_labels(column)
    labels = pa.array([label or None for label in column.labels], pa.string())
    codes = pa.array(column.codes, mask=column.codes < 0)
    return labels.take(codes)


def compare(
    old_path: Path,
    new_path: Path,
    data_path: Path,
    report_path: Path | None,
    where: str | None,
    claims_path: Path | None,
    read_items: list[str],
) -> None:
    """Print the scores of two saved models on held-out rows, with Vuong's test, double lift and dislocation.

    Args:
        old_path: The saved model that is in force.
        new_path: The saved model that would replace it.
        data_path: The held-out rows.
        report_path: A file for an HTML report, or None.
        where: A condition that chooses among the rows.
        claims_path: Their single claims, for a model that was fitted to such a table.
        read_items: How to read the data, as items KEY=VALUE.
    """
    check_paths([report_path], inputs=[old_path, new_path, data_path, claims_path])
    data_file = data_file_with_options(data_path, read_items)
    claims_file = None if claims_path is None else claims_file_like(data_file, claims_path)

    old_name, new_name = _model_names(old_path, new_path)
    models = {old_name: load(old_path), new_name: load(new_path)}
    result = comparison.compare(models, data_file, where=where, claims=claims_file)
    if report_path is not None:
        result.report(report_path)

    sections = result._summary_parts()
    responses = " + ".join(result._chosen_responses(None))
    try:
        sections += [summary.Heading(f"Double lift of {responses}"), result.double_lift()]
        sections += [summary.Heading(f"Dislocation of {responses}"), result.dislocation()]
    except MglmError as error:
        warn(f"There is no double lift or dislocation. {error}")
    print_output(summary.as_text(sections))
    print_written_paths([report_path])


def _model_names(old_path: Path, new_path: Path) -> tuple[str, str]:
    """Return what a comparison calls two saved models: the names of their files, without the suffixes.

    The names head columns of tables. If they are the same, or one is another column's name, they are "old" and "new".
    """
    old_name = old_path.stem
    new_name = new_path.stem
    if old_name == new_name or old_name in RESERVED_COLUMNS or new_name in RESERVED_COLUMNS:
        return "old", "new"
    return old_name, new_name


def plugins() -> None:
    """Print a table of all known families, links, contrasts and copulas, and of the plugins that failed, with why."""
    rows = [("KIND", "NAME", "PACKAGE", "VERSION", "STATUS")]
    for entry in registry().entries:
        status = f"FAILED: {entry.failure}" if entry.failure else "ok"
        rows.append((entry.kind, entry.name, entry.package, entry.version, status))

    # The status comes last and may be long, so it is not padded.
    *padded_columns, _ = zip(*rows, strict=True)
    widths = [max(map(len, column)) for column in padded_columns]
    for *cells, status in rows:
        padded_cells = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        print_output(printable("  ".join([*padded_cells, status])))


def check_plugin(name: str) -> bool:
    """Run the conformance checks on the named plugin or package, print each outcome, and return whether all passed."""
    all_passed = True
    for check in testing.checks(name):
        try:
            check()
        except AssertionError as error:
            all_passed = False
            print_output(printable(f"FAILED  {error}"))
        else:
            print_output(printable(f"ok      {check}"))
    return all_passed
