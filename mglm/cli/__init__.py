"""The `mglm` command. The numerical libraries are imported only once a command runs, so that --help is instant."""

import errno
import os
import signal
import sys
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import typer

from mglm._version import __version__
from mglm.errors import ClosedPipe, MglmError, printable, warnings_sent_to
from mglm.kernels import description
from mglm.system.writing import cannot_write, is_a_closed_pipe

app = typer.Typer(
    help="Fit several claim responses at once: GLM margins, tied together by a copula.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_CLOSED_PIPE = "Standard output was closed before all was written. For the whole table, use --output."

ModelPath = Annotated[Path, typer.Argument(metavar="MODEL.json", help="A model saved by `mglm fit --output`.")]
DataPath = Annotated[
    Path, typer.Argument(metavar="DATA", help="A CSV, TSV, Parquet, Arrow or .xlsx file, or a folder of Parquet files.")
]
Table = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="A .csv, .tsv, .csv.gz, .parquet or .arrow file. By default, CSV on standard output."
    ),
]
Read = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="How to read DATA: delimiter, decimal, dayfirst, encoding, header_row, sheet or columns.NAME. Repeatable.",
    ),
]
Terms = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=EXPRESSION",
        help="A contract in terms of responses and columns, such as 'net=max(cost - 500, 0)'. May be repeated.",
    ),
]


def _commands() -> Any:
    from mglm.cli import commands

    return commands


def _version(wanted: bool) -> None:
    if wanted:
        print(f"mglm {__version__} ({description()})", flush=True)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_version, is_eager=True, help="Show the version, and whether kernels are in use."
        ),
    ] = False,
) -> None:
    pass


@app.command()
def fit(
    config: Annotated[
        Path,
        typer.Argument(metavar="CONFIG", help="A TOML file with [data] and a [[margins]] section for each response."),
    ],
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Fit this file instead of the configuration's.")
    ] = None,
    output: Annotated[Path | None, typer.Option(metavar="MODEL.json", help="Save the fitted model.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="REPORT.html", help="Write a self-contained report.")] = None,
    tables: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Export the factors' rating tables, as .csv or .parquet.")
    ] = None,
    held_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Score the fit on these rows, which are read as its data is.")
    ] = None,
    held_out_claims: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Their single claims, if the configuration's table lacks them.")
    ] = None,
    held_out_where: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="Choose among them. By default, the fit's where does.")
    ] = None,
    tariff: Annotated[
        Path | None, typer.Option(metavar="RATES.xlsx|.sql", help="Export the whole tariff, as a workbook or as SQL.")
    ] = None,
    base: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="A level or value of the tariff's base policy. May be repeated."),
    ] = None,
    sql_table: Annotated[str, typer.Option(metavar="NAME", help="The table that the SQL selects from.")] = "policies",
    folds: Annotated[int | None, typer.Option(metavar="N", help="Also cross-validate, in this many folds.")] = None,
    groups: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Keep the rows that share its value in one fold.")
    ] = None,
) -> None:
    """Fit the model that a configuration describes, and print its summary."""
    from mglm.cli import fitting

    outputs = fitting.Outputs(output, report, tables, tariff, base or [], sql_table)
    fitting.fit(config, data, outputs, fitting.Validation(held_out, held_out_claims, held_out_where, folds, groups))


@app.command()
def predict(
    model: ModelPath,
    data: DataPath,
    output: Table = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Copy a column, such as the policy number. May be repeated."),
    ] = None,
    read: Read = None,
    term: Terms = None,
    history: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Earlier rows with their claims, for a model with across. Read as DATA is."),
    ] = None,
    per_unit: Annotated[
        bool, typer.Option("--per-unit", help="The means of one unit of exposure, which DATA then need not have.")
    ] = False,
) -> None:
    """Write the mean of each response, and of each term with its error, for each row of DATA in order."""
    _commands().predict(model, data, output, keep or [], read or [], term or [], history, per_unit)


@app.command()
def simulate(
    model: ModelPath,
    data: DataPath,
    draws: Annotated[int, typer.Option(metavar="N", help="How many times to simulate the whole book.")] = 10_000,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Makes the draws repeatable.")] = None,
    output: Table = None,
    read: Read = None,
    term: Terms = None,
) -> None:
    """Simulate the book in DATA, and write each draw's totals. The VaR and TVaR go to standard error."""
    _commands().simulate(model, data, draws, seed, output, read or [], term or [])


@app.command()
def compare(
    old: Annotated[Path, typer.Argument(metavar="OLD.json", help="The saved model that is in force.")],
    new: Annotated[Path, typer.Argument(metavar="NEW.json", help="The one that would replace it.")],
    data: DataPath,
    report: Annotated[Path | None, typer.Option(metavar="REPORT.html", help="Write a self-contained report.")] = None,
    where: Annotated[str | None, typer.Option(metavar="EXPRESSION", help="Choose the rows.")] = None,
    claims: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The single claims, for a model that was fitted to such a table."),
    ] = None,
    read: Read = None,
) -> None:
    """Print two models' scores on the held-out rows in DATA, with Vuong's test, double lift and dislocation."""
    _commands().compare(old, new, data, report, where, claims, read or [])


@app.command()
def plugins() -> None:
    """List the families, links, contrasts and copulas that were found, and any plugin that failed."""
    _commands().plugins()


@app.command()
def check_plugin(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="A plugin's name, with any arguments that it needs, or its package's.")
    ],
) -> None:
    """Run the conformance checks on a plugin. Exits with 1 if any fails."""
    if not _commands().check_plugin(name):
        raise typer.Exit(1)


def _tell(kind: str, message: object) -> None:
    with suppress(OSError):
        print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Ending by an exception, rather than at once, lets a half-written file be removed.
    for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        # Under nohup, a closed terminal is meant to be ignored.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    # Several steps may repeat one finding, which is said once.
    tell = cache(partial(_tell, "Warning"))
    with warnings_sent_to(lambda text, on_screen: tell(on_screen)):
        try:
            app(prog_name="mglm")
        except MglmError as error:
            _tell("Error", error)
            sys.exit(2)
        except OSError as error:
            # Only the help and the version are written without a message of their own.
            is_full = error.errno in (errno.ENOSPC, errno.EFBIG)
            if error.filename or not (is_full or is_a_closed_pipe(error)):
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            _tell("Error", cannot_write("to standard output", error) if is_full else _CLOSED_PIPE)
            sys.exit(2 if is_full else 1)
        except ClosedPipe:
            _tell("Error", _CLOSED_PIPE)
            sys.exit(1)
