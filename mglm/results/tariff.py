"""A tariff."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mglm.actuarial.tariff.sql import select
from mglm.actuarial.tariff.tables import Rates
from mglm.diagnostics import summary, tables
from mglm.errors import MglmError, counted
from mglm.results.mappings import ReadOnlyMapping
from mglm.system.progress import watched
from mglm.system.writing import atomically


@dataclass(frozen=True, eq=False, repr=False)
class Tariff:
    """What `tariff()` returns. A rate is its base times one relativity from each table that has its column."""

    _rates: Rates
    _of_a_margin: bool

    def _parts(self) -> list[summary.Part]:
        parts: list[summary.Part] = [summary.Heading("Base rates"), self._rates.base_frame().rename_axis(None)]
        for table in self._rates.tables:
            frame = table.shown()
            bases = ", ".join(f"{key.header}: {key.base_text}" for key in table.keys)
            parts.append(summary.Heading(f"{table.text}, {counted(len(frame), 'row')}, against {bases}"))
            parts.append(frame.set_index(frame.columns[0]))
        return parts

    def __repr__(self) -> str:
        return summary.as_text(self._parts())

    def _repr_html_(self) -> str:
        return summary.as_html(self._parts())

    @property
    def base(self) -> pd.Series:
        """By response, the rate of the base policy for one unit of exposure. A cost's is its pure premium."""
        names = pd.Index(self._rates.book.names, name="response")
        return pd.Series([self._rates.base[name] for name in names], names, name="base")

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """By term: its keys, and a column of relativities for each response that it acts on.

        Bands add `lower` and `upper`, and levels that share a relativity add their `pool`. A cost that is given its
        count has that of its pure premium, and in `<cost>_per_claim` that of its severity. Along a curve, the log of a
        relativity is a straight line between rows, and the first and last lines go on.
        """
        return ReadOnlyMapping({table.text: table.frame() for table in self._rates.tables})

    @watched("Rating")
    def predict(self, data: Any, *, per_unit: bool = False) -> Any:
        """What the fit's `predict` gives, from the tables alone: exactly, or within 0.1% where there are splines."""
        rates = replace(self._rates, book=replace(self._rates.book, per_unit=bool(per_unit)))
        frame = tables.by_row(rates.book.prepare(data, for_mean=True), data, rates.means, rates.book.names)
        return frame[rates.book.names[0]] if self._of_a_margin else frame

    @watched("Writing the workbook")
    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Writes an .xlsx workbook with a sheet for each term. An existing file is replaced whole or not at all."""
        from mglm.actuarial.tariff.workbook import workbook

        with atomically(path, self._rates.book.margins[0].rows.files) as temporary:
            if not os.fspath(path).lower().endswith(".xlsx"):
                raise MglmError(f"Excel would not open a workbook called {os.fspath(path)}. End its name in .xlsx.")
            temporary.write_bytes(workbook(self._rates))

    def to_sql(self, table: str | Sequence[str]) -> str:
        """One SELECT of all the table's columns, and of `<response>_rate` for one unit of exposure.

        It is written for DuckDB and PostgreSQL. A row that `predict` refuses gets NULL.

        Args:
            table: Its name, with any schema before a dot; or the parts of that name, if one of them has a dot.
        """
        return select(self._rates, table)
