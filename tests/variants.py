"""One clean table, and the ways in which people save it."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa

from mglm import Margin, Model
from tests import books

CONFIG = """
copula = "frank"

[data]
path = "policies.csv"

[[margins]]
formula = "Claim_Cost ~ Zone + C(Code) + Value"
family = "gamma"

[[margins]]
formula = "Claims ~ Zone + Young"
family = "poisson"
exposure = "Years"
"""
MODEL = Model(
    [
        Margin("Claim_Cost ~ Zone + C(Code) + Value", "gamma"),
        Margin("Claims ~ Zone + Young", "poisson", exposure="Years"),
    ],
    "frank",
)


def clean():
    u = books.pair("frank", 3, rows=600)
    book = books.costs(u)
    return pd.DataFrame(
        {
            "Zone": book["zone"].map({"A": "NA", "B": "Côte; d'Or, sud", "C": 'the "rest"', "D": "None"}),
            "Code": np.array(["01", "1", "010"])[book["age"] % 3],
            "Young": book["age"] < 30,
            "Value": book["age"] * 1000 + 250,
            "Years": book["years"].round(2),
            "Claims": books.counts(u, frequency=2)["y1"].astype(int),
            "Note": "",
            "Claim_Cost": (20 * book["y0"]).round(2),
        }
    )


def as_text(
    table,
    delimiter=",",
    decimal=".",
    thousands="",
    newline="\n",
    title=(),
    trailing=0,
    blanks=None,
    header=str,
    quoting=csv.QUOTE_MINIMAL,
):
    def cell(value):
        if isinstance(value, bool | str):
            return str(value).upper() if isinstance(value, bool) else value
        return f"{value:,}".translate({ord(","): thousands, ord("."): decimal})

    rows = [
        [*map(cell, row), *[""] * (trailing(i) if callable(trailing) else trailing)]
        for i, row in enumerate(table.to_numpy(object).tolist())
    ]
    if blanks is not None:
        rows = [*rows[:7], blanks, *rows[7:], blanks, blanks]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting).writerows(
        [*title, map(header, table.columns), *rows]
    )
    return text.getvalue()


def _text(encoding="utf-8", pack=bytes, **options):
    return lambda table, path: path.write_bytes(pack(as_text(table, **options).encode(encoding)))


def _workbook(table, path, start=0):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"Read me": ["Exported in March"]}).to_excel(writer, sheet_name="Notes", index=False)
        table.to_excel(writer, sheet_name="Data", index=False, startrow=start, startcol=start)


TITLE = (["Claims by Zone, 2024"], [], ["Source", "warehouse"])
VARIANTS = {
    "plain.csv": _text(),
    "semicolons.csv": _text(delimiter=";", decimal=","),
    "tabs.tsv": _text(delimiter="\t"),
    "pipes.txt": _text(delimiter="|"),
    "cp1252.csv": _text("cp1252"),
    "mark.csv": _text("utf-8-sig", quoting=csv.QUOTE_ALL),
    "utf16.tsv": _text("utf-16", delimiter="\t", newline="\r\n"),
    "utf16be.csv": _text("utf-16-be"),
    "crlf.csv": _text(newline="\r\n"),
    "cr.csv": _text(newline="\r"),
    "title.csv": _text(title=TITLE),
    "empty_lines.csv": _text(blanks=[]),
    "empty_rows.csv": _text(blanks=[""] * 8),
    "short_empty_rows.csv": _text(blanks=[" ", ""]),
    "trailing.csv": _text(trailing=2),
    "ragged.csv": _text(trailing=lambda i: i % 3),
    "thousands.csv": _text(thousands=","),
    "dots.csv": _text(delimiter=";", decimal=",", thousands="."),
    "spaces.csv": _text("cp1252", delimiter=";", decimal=",", thousands="\u00a0"),
    "swiss.csv": _text(delimiter=";", thousands="'"),
    "headers.csv": _text(header=lambda name: f" {name.upper().replace('_', ' ')} "),
    "zipped.csv.gz": _text(pack=gzip.compress),
    "zipped.csv.bz2": _text(pack=bz2.compress),
    "zipped.csv.xz": _text(pack=lzma.compress),
    "zipped.csv.zst": _text(pack=lambda raw: pa.compress(raw, "zstd", asbytes=True)),
    "zipped.zip": lambda table, path: table.to_csv(path, index=False),
    "everything.csv.gz": _text(
        "utf-16",
        gzip.compress,
        delimiter=";",
        decimal=",",
        thousands=".",
        newline="\r\n",
        title=TITLE,
        trailing=1,
        blanks=[""] * 9,
        header=str.lower,
    ),
    "plain.xlsx": _workbook,
    "offset.xlsx": lambda table, path: _workbook(table, path, 3),
    "plain.parquet": lambda table, path: table.to_parquet(path),
    "plain.arrow": lambda table, path: table.to_feather(path),
}
