"""The `mglm` command. The numerical libraries are imported only once a command runs, so that --help is instant."""

import errno
import os
import signal
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from mglm._version import __version__
from mglm.errors import ClosedPipe, MglmError, printable, warnings_sent_to
from mglm.kernels import describe_path
from mglm.system.writing import is_a_closed_pipe, write_error

app = typer.Typer(
    help="Fit several claim responses at once: GLM margins, tied together by a copula.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# By the shell's convention, a process that a signal has ended exits with this number plus the signal's.
_SIGNAL_EXIT_BASE = 128
_STANDARD_OUTPUT_DESCRIPTOR = 1

_CLOSED_PIPE = "Standard output was closed before all was written. For the whole table, use --output."

# The arguments and options that several commands share. The docstring of a command is its help.
ModelPath = Annotated[Path, typer.Argument(metavar="MODEL.json", help="A model saved by `mglm fit --output`.")]
DataPath = Annotated[
    Path, typer.Argument(metavar="DATA", help="A CSV, TSV, Parquet, Arrow or .xlsx file, or a folder of Parquet files.")
]
OutputOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="A .csv, .tsv, .csv.gz, .parquet or .arrow file. By default, CSV on standard output."
    ),
]
ReadOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="How to read DATA: delimiter, decimal, dayfirst, encoding, header_row, sheet or columns.NAME. Repeatable.",
    ),
]
TermOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=EXPRESSION",
        help="A contract in terms of responses and columns, such as 'net=max(cost - 500, 0)'. May be repeated.",
    ),
]
HistoryOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Earlier rows with their claims, for a model with across. Read as DATA is."),
]


def _commands() -> Any:
    """Return the module that does the commands' work. It is imported only now, since it loads NumPy and pandas."""
    from mglm.cli import commands

    return commands


def _print_version_and_exit(is_requested: bool) -> None:
    """If --version was given, print the version and which compiled kernels are in use, and end the command."""
    if is_requested:
        print(f"mglm {__version__} ({describe_path()})", flush=True)
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_print_version_and_exit,
            is_eager=True,
            help="Show the version, and whether kernels are in use.",
        ),
    ] = False,
) -> None:
    """Declare the options that come before any command. The callback of --version does the work."""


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
    backtest_by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Back-test the total of each of its levels, in the report.")
    ] = None,
) -> None:
    """Fit the model that a configuration describes, and print its summary."""
    from mglm.cli import fitting

    outputs = fitting.FitOutputs(
        model=output,
        report=report,
        tables=tables,
        tariff=tariff,
        base_items=base or [],
        sql_table=sql_table,
        backtest_by=backtest_by,
    )
    validation = fitting.ValidationOptions(
        held_out=held_out, held_out_claims=held_out_claims, held_out_where=held_out_where, folds=folds, groups=groups
    )
    fitting.fit(config, data, outputs, validation)


@app.command()
def predict(
    model: ModelPath,
    data: DataPath,
    output: OutputOption = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Copy a column, such as the policy number. May be repeated."),
    ] = None,
    read: ReadOption = None,
    term: TermOption = None,
    history: HistoryOption = None,
    per_unit: Annotated[
        bool, typer.Option("--per-unit", help="The means of one unit of exposure, which DATA then need not have.")
    ] = False,
) -> None:
    """Write the mean of each response, and of each term with its error, for each row of DATA in order."""
    _commands().predict(
        model,
        data,
        output,
        kept_columns=keep or [],
        read_items=read or [],
        term_items=term or [],
        history_path=history,
        per_unit=per_unit,
    )


@app.command()
def simulate(
    model: ModelPath,
    data: DataPath,
    draws: Annotated[int, typer.Option(metavar="N", help="How many times to simulate the whole book.")] = 10_000,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Makes the draws repeatable.")] = None,
    output: OutputOption = None,
    read: ReadOption = None,
    term: TermOption = None,
    treaty: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=EXPRESSION",
            help="A treaty on the book's totals, such as 'stop_loss=max(total - 1e6, 0)'. May be repeated.",
        ),
    ] = None,
    history: HistoryOption = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Also write each level's totals, and share the TVaR out.")
    ] = None,
    parameter_risk: Annotated[
        bool, typer.Option("--parameter-risk", help="Give each draw its own parameters, from their covariance.")
    ] = False,
    copula: Annotated[
        str | None, typer.Option(metavar="TEXT", help="A copula in place of the fitted one, such as 'gumbel(tau=0.5)'.")
    ] = None,
    across: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TEXT",
            help="Ties between rows in place of the fitted ones, such as \"exchangeable(by='year', rho=0.02)\", or "
            "none. May be repeated.",
        ),
    ] = None,
) -> None:
    """Simulate the book in DATA, and write each draw's totals. The VaR and TVaR go to standard error."""
    from mglm.cli import simulating

    options = simulating.SimulationOptions(
        n_draws=draws,
        seed=seed,
        read_items=read or [],
        term_items=term or [],
        treaty_items=treaty or [],
        history=history,
        by=by,
        parameter_risk=parameter_risk,
    )
    simulating.simulate(model, data, output, options, simulating.Stress(copula, across or []))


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
    read: ReadOption = None,
) -> None:
    """Print two models' scores on the held-out rows in DATA, with Vuong's test, double lift and dislocation."""
    _commands().compare(old, new, data, report, where, claims, read_items=read or [])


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


def main() -> None:
    """Run the `mglm` command. Warnings and refusals go to standard error as plain lines, without a traceback.

    The exit code is 2 after a refusal or on a full disk, and 1 if the reader of standard output has closed it.
    """
    # A character that the terminal's encoding lacks is printed as an escape, and does not stop the command.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    _exit_cleanly_on_signals()

    # Several steps may repeat one finding. The cache has it printed once.
    @cache
    def print_warning_once(message: str) -> None:
        _print_message("Warning", message)

    with warnings_sent_to(lambda text, on_screen: print_warning_once(on_screen)):
        try:
            app(prog_name="mglm")
        except MglmError as error:
            _exit_with_error(error, exit_code=2)
        except ClosedPipe:
            _exit_with_error(_CLOSED_PIPE, exit_code=1)
        except OSError as error:
            # A command turns a failure to write into one of the errors above. Only --help and --version do not.
            is_disk_full = error.errno in (errno.ENOSPC, errno.EFBIG)
            if error.filename or not (is_disk_full or is_a_closed_pipe(error)):
                raise
            # What is left in the buffer would fail again as Python exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), _STANDARD_OUTPUT_DESCRIPTOR)
            if is_disk_full:
                _exit_with_error(write_error("to standard output", error), exit_code=2)
            _exit_with_error(_CLOSED_PIPE, exit_code=1)


def _exit_cleanly_on_signals() -> None:
    """Make a request to terminate, or a closed terminal, raise SystemExit, so that a half-written file is removed."""

    def exit_by_exception(signal_number: int, frame: object) -> None:
        sys.exit(_SIGNAL_EXIT_BASE + signal_number)

    signal_numbers = [signal.SIGTERM]
    # Windows has no SIGHUP.
    if hasattr(signal, "SIGHUP"):
        signal_numbers.append(signal.SIGHUP)

    for signal_number in signal_numbers:
        # Under nohup, a closed terminal is meant to be ignored.
        if signal.getsignal(signal_number) != signal.SIG_IGN:
            signal.signal(signal_number, exit_by_exception)


def _exit_with_error(message: object, exit_code: int) -> NoReturn:
    """Print an error's message on standard error, and end the command with this exit code."""
    _print_message("Error", message)
    sys.exit(exit_code)


def _print_message(label: str, message: object) -> None:
    """Print a message on standard error after a label such as "Warning". If that fails, the message is dropped."""
    with suppress(OSError):
        print(f"{label}: {printable(str(message))}", file=sys.stderr)
