"""What the commands do, other than `fit`."""

import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mglm import testing
from mglm.actuarial.contracts.pricing import Pricing
from mglm.actuarial.portfolio import premiums
from mglm.actuarial.portfolio.averages import averages_among, why_no_total
from mglm.cli.export import check_format, check_paths, export, show, wrote
from mglm.data.block import Block
from mglm.data.columns import as_labels
from mglm.diagnostics import summary
from mglm.diagnostics.validation.comparing import RESERVED
from mglm.errors import MglmError, check_choice, printable, warn
from mglm.findings import announce
from mglm.io.options import DataFile, beside
from mglm.model import load
from mglm.registry import Entry, registry
from mglm.results import comparison
from mglm.results.model import FittedModel
from mglm.results.portfolio import Portfolio
from mglm.system.progress import watched


def _file(path: Path, read: list[str]) -> DataFile:
    options: dict[str, Any] = {}
    for item in read:
        key, equals, value = (part if i == 2 else part.strip() for i, part in enumerate(item.partition("=")))
        if not equals:
            raise MglmError(f"--read takes KEY=VALUE, as in --read decimal=, and not {item!r}.")
        if key.startswith("columns."):
            options.setdefault("columns", {})[key.removeprefix("columns.")] = value
            continue
        named = [field.name for field in fields(DataFile) if field.name not in ("path", "columns")]
        check_choice("--read option", key, [*named, "columns.NAME"])
        options[key] = _option(key, value)
    return DataFile(path, **options)


def _option(key: str, value: str) -> Any:
    if key == "dayfirst":
        return {"true": True, "false": False}.get(value.lower(), value)
    return int(value) if key == "header_row" and value.isdecimal() else "\t" if value == "\\t" else value


def _terms(items: list[str]) -> dict[str, str]:
    terms: dict[str, str] = {}
    for item in items:
        if not (match := re.fullmatch(r"([^=<>!]*[^=<>!\s])\s*=(?!=)(.+)", item.strip(), re.DOTALL)):
            raise MglmError(f"--term takes NAME=EXPRESSION, as in --term 'net=max(cost - 500, 0)', not {item!r}.")
        if match[1] in terms:
            raise MglmError(f"--term has the name {match[1]!r} twice. Give each term its own.")
        terms[match[1]] = match[2]
    return terms


def predict(
    model: Path,
    data: Path,
    output: Path | None,
    keep: list[str],
    read: list[str],
    terms: list[str],
    history: Path | None,
    per_unit: bool,
) -> None:
    check_paths([output], [model, data, history])
    check_format(output)
    fitted = FittedModel(load(model)._model)
    file = _file(data, read)
    book = fitted._asked(file, history=history and _file(history, read), per_unit=per_unit)
    pricing = Pricing.of(book, _terms(terms)) if terms else None
    names = [*book.names, *(pricing.columns if pricing else ())]
    if clash := {name for name in (*keep, *book.names) if (name in keep) + names.count(name) > 1}:
        raise MglmError(
            f"Two columns would have the header {min(clash)!r}. Leave it out of --keep, or rename the term."
        )
    with watched("Opening the data"):
        prepared = pricing.prepare(file, keep) if pricing else book.prepare(file, for_mean=True, copies=keep)
        source = prepared.checked_rows(adding_up=False)

    def predicted(block: Block) -> tuple[Any, ...]:
        means = premiums.means(book, block)
        return {name: _kept(block, name) for name in keep}, means, pricing and pricing(block)

    def tables() -> Iterator[Any]:
        for kept, found, prices in source.each(predicted):
            means = premiums.checked_means(book, found)
            values = np.hstack([means, pricing.means_and_errors(prices)]) if pricing else means
            yield pa.table(kept | dict(zip(names, values.T, strict=True)))

    # Rows that go to the terminal are their own sign of progress.
    to_terminal = not output and sys.stdout is not None and sys.stdout.isatty()
    with nullcontext() if to_terminal else watched("Predicting"), export(tables(), output):
        announce(fitted._misleading_draws if pricing else ())


def _kept(block: Block, name: str) -> Any:
    """A file with types has handed over its own array."""
    column = block.copies[name]
    if isinstance(column, pa.Array):
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    column = as_labels(column)
    texts = pa.array([label or None for label in column.labels], pa.string())
    return texts.take(pa.array(column.codes, mask=column.codes < 0))


def simulate(
    model: Path, data: Path, draws: int, seed: int | None, output: Path | None, read: list[str], terms: list[str]
) -> None:
    check_paths([output], [model, data])
    check_format(output)
    fitted = load(model)
    if not isinstance(fitted, FittedModel):
        raise MglmError(
            f"{model} holds a margin on its own. To simulate it, fit and save it as a Model with one margin."
        )
    portfolio = fitted.portfolio(_file(data, read), draws, seed, terms=_terms(terms))
    with export([pa.Table.from_pandas(portfolio.totals, preserve_index=False)], output):
        pass
    if levels := [level for level in (0.9, 0.99, 0.995) if draws * (1 - level) > 4.5]:
        table = _risk(fitted, portfolio, levels).astype({"level": str}).set_index("response")
        print(summary.as_text([table]), file=sys.stderr)
    else:
        print("A VaR or a TVaR needs at least 50 draws.", file=sys.stderr)


def _risk(fitted: FittedModel, portfolio: Portfolio, levels: list[float]) -> pd.DataFrame:
    """The table of `risk`. Where the responses have no total, it has all the other rows."""
    book = fitted._book
    averages = averages_among(book.names, fitted._result.findings)
    if not averages:
        return portfolio.risk(levels)
    warn(f"There is no total. {why_no_total(averages[0])} Give the cost with --term, as the count times the average.")
    table = portfolio.risk(levels, total=[name for name in book.names if name not in averages])
    return table[~table["response"].isin([*averages, "total"])]


def compare(
    old: Path, new: Path, data: Path, report: Path | None, where: str | None, claims: Path | None, read: list[str]
) -> None:
    check_paths([report], [old, new, data, claims])
    names = [old.stem, new.stem]
    names = names if len({*names} - {*RESERVED}) == 2 else ["old", "new"]
    file = _file(data, read)
    table = claims and beside(file, claims)
    found = comparison.compare(dict(zip(names, map(load, (old, new)), strict=True)), file, where=where, claims=table)
    if report is not None:
        found.report(report)
    parts, title = found._parts(), " + ".join(found._responses(None))
    try:
        parts += [summary.Heading(f"Double lift of {title}"), found.double_lift()]
        parts += [summary.Heading(f"Dislocation of {title}"), found.dislocation()]
    except MglmError as error:
        warn(f"There is no double lift or dislocation. {error}")
    show(summary.as_text(parts))
    wrote([report])


def _status(entry: Entry) -> str:
    return f"FAILED: {entry.failure}" if entry.failure else "ok"


def plugins() -> None:
    entries = registry().entries
    rows = [("KIND", "NAME", "PACKAGE", "VERSION", "STATUS")]
    rows += [(e.kind, e.name, e.package, e.version, _status(e)) for e in entries]
    widths = [max(len(row[i]) for row in rows) for i in range(4)]
    for *cells, status in rows:
        show(printable("  ".join([*map(str.ljust, cells, widths), status])))


def check_plugin(name: str) -> bool:
    passed = True
    for check in testing.checks(name):
        try:
            check()
        except AssertionError as error:
            passed = False
            show(printable(f"FAILED  {error}"))
        else:
            show(printable(f"ok      {check}"))
    return passed
