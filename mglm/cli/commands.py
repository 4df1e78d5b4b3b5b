"""What each command does."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mglm import testing
from mglm.cli.export import check_format, export, show
from mglm.data.block import Block
from mglm.data.columns import as_labels
from mglm.data.options import DataFile
from mglm.data.progress import watched
from mglm.data.uses import copy_of
from mglm.data.writing import atomically
from mglm.dependence.result import ModelResult
from mglm.errors import MglmError, check_choice, printable
from mglm.findings import announce
from mglm.formula.opening import new_data
from mglm.model import Model, load
from mglm.portfolio import premiums
from mglm.registry import Entry, registry
from mglm.results import summary
from mglm.results.margin import FittedMargin
from mglm.results.model import FittedModel
from mglm.storage import as_json


def _check_outputs(outputs: list[Path | None], inputs: list[Any]) -> None:
    """Before any work: no output may be an input, lie in a folder of input, repeat another, or lack its folder."""
    taken = {Path(os.path.realpath(os.path.expanduser(path))): "an input" for path in inputs}
    for path in filter(None, outputs):
        real = Path(os.path.realpath(path))
        for other, role in taken.items():
            if real == other or (real.exists() and other.exists() and real.samefile(other)):
                raise MglmError(f"The output {path} is also {role}. Choose another name for it.")
            if other in real.parents and real.suffix not in (".json", ".html"):
                raise MglmError(
                    f"The output {path} is inside the folder of data, and would be read as data. Put it elsewhere."
                )
        if not real.parent.is_dir() or real.is_dir():
            raise MglmError(
                f"Cannot write {path}: {'it is a folder' if real.is_dir() else 'its folder does not exist'}."
            )
        taken[real] = "another output"


def fit(config: Path, data: Path | None, output: Path | None, report: Path | None, tables: Path | None) -> None:
    model = Model.from_config(config)
    file = model._data(data)
    claims = model._defaults.get("claims")
    others = [model._file, *(claims.values() if isinstance(claims, dict) else [claims])]
    _check_outputs([output, report, tables], [config, file, *(other for other in others if other and other.path)])
    check_format(tables)
    fitted = model.fit(file)
    # Every output is written before any takes its place, so that a failure leaves all the earlier ones whole.
    with ExitStack() as outputs:
        if output is not None:
            outputs.enter_context(atomically(output)).write_text(as_json(fitted._result), encoding="utf-8")
        if report is not None:
            from mglm.report import render

            page = render(fitted, file, claims)
            outputs.enter_context(atomically(report)).write_text(page, encoding="utf-8")
        if tables is not None:
            outputs.enter_context(export([_rating_tables(fitted)], tables))
    show(str(fitted))
    for path in filter(None, (output, report, tables)):
        print(f"Wrote {printable(str(path))}", file=sys.stderr)


def _rating_tables(fitted: FittedModel) -> Any:
    tables = {name: margin.rating_table() for name, margin in fitted.margins.items()}
    table = pd.concat({name: table for name, table in tables.items() if len(table)} or tables, names=["response"])
    return pa.Table.from_pandas(table.reset_index(level=0), preserve_index=False)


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


def _as_model(fitted: FittedModel | FittedMargin) -> FittedModel:
    if isinstance(fitted, FittedModel):
        return fitted
    return FittedModel(ModelResult.independent((fitted._result,), fitted.n_obs, {}))


def predict(
    model: Path,
    data: Path,
    output: Path | None,
    keep: list[str],
    read: list[str],
    terms: list[str],
    history: Path | None,
) -> None:
    _check_outputs([output], [model, data, *filter(None, [history])])
    check_format(output)
    fitted = _as_model(load(model))
    book, pricing = fitted._book, fitted._pricing(_terms(terms)) if terms else None
    names = [*book.names, *(pricing.columns if pricing else ())]
    if clash := {name for name in (*keep, *book.names) if (name in keep) + names.count(name) > 1}:
        raise MglmError(
            f"Two columns would have the header {min(clash)!r}. Leave it out of --keep, or rename the term."
        )
    file = _file(data, read)
    earlier = fitted._history(history and _file(history, read), file)
    rating, pricing = earlier and fitted._means([], earlier), pricing and replace(pricing, history=earlier)
    with watched("Opening the data"):
        reader = pricing or rating
        prepared = reader.prepare(file, keep) if reader else book.prepare(file, for_mean=True, copies=keep)
        source = new_data(prepared, adding_up=False)

    def predicted(block: Block) -> tuple[Any, ...]:
        means = rating(block) if rating else premiums.means(book, block)
        return {name: _kept(block, name) for name in keep}, means, pricing and pricing(block)

    def tables() -> Iterator[Any]:
        for kept, found, prices in source.each(predicted):
            means = rating.means(found) if rating else premiums.warn_of_infinite(book.names, found)
            values = np.hstack([means, pricing.means_and_errors(prices)]) if pricing else means
            yield pa.table(kept | dict(zip(names, values.T, strict=True)))

    # Rows that go to the terminal are their own sign of progress.
    to_terminal = not output and sys.stdout is not None and sys.stdout.isatty()
    with nullcontext() if to_terminal else watched("Predicting"), export(tables(), output):
        announce(fitted._misleading_draws if pricing else ())


def _kept(block: Block, name: str) -> Any:
    """A file with types has handed over its own array."""
    column: Any = block.columns[copy_of(name)]
    if isinstance(column, pa.Array):
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    column = as_labels(column)
    texts = pa.array([label or None for label in column.labels], pa.string())
    return texts.take(pa.array(column.codes, mask=column.codes < 0))


def simulate(
    model: Path, data: Path, draws: int, seed: int | None, output: Path | None, read: list[str], terms: list[str]
) -> None:
    _check_outputs([output], [model, data])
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
        print(summary.as_text([portfolio.risk(levels).astype({"level": str}).set_index("response")]), file=sys.stderr)
    else:
        print("A VaR or a TVaR needs at least 50 draws.", file=sys.stderr)


def _status(entry: Entry) -> str:
    if entry.failure:
        return f"FAILED: {entry.failure}"
    holder = registry().working(entry.kind)[entry.name]
    return "ok" if holder is entry else f"ok as {entry.package}.{entry.name}, since {holder.package} has the name"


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
