"""A tariff: the base rates and the tables of relativities that a fit comes to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mglm.actuarial.tariff.sql import tariff_query
from mglm.actuarial.tariff.tables import TariffTables
from mglm.diagnostics import summary
from mglm.diagnostics.row_frames import evaluate_on_all_rows
from mglm.errors import MglmError, counted
from mglm.results.mappings import ReadOnlyMapping
from mglm.system.progress import progress_stage
from mglm.system.writing import atomic_output


@dataclass(frozen=True, eq=False, repr=False)
class Tariff:
    """Base rates with tables of relativities, as `tariff()` returns them.

    A response's rate is its base rate times one relativity from each table that has a column for that response.
    """

    _rates: TariffTables
    # Whether it comes from a margin on its own, whose predictions are a series and not a frame.
    _is_of_a_margin: bool

    def _summary_parts(self) -> list[summary.Part]:
        """Return the headings and tables of the printed summary: the base rates, and each term's relativities."""
        parts: list[summary.Part] = [summary.Heading("Base rates"), self._rates.base_frame().rename_axis(None)]
        for table in self._rates.tables:
            frame = table.display_frame()
            bases = ", ".join(f"{key.header}: {key.base_text}" for key in table.lookup_columns)
            parts.append(summary.Heading(f"{table.text}, {counted(len(frame), 'row')}, against {bases}"))
            parts.append(frame.set_index(frame.columns[0]))
        return parts

    def __repr__(self) -> str:
        return summary.as_text(self._summary_parts())

    def _repr_html_(self) -> str:
        return summary.as_html(self._summary_parts())

    @property
    def base(self) -> pd.Series:
        """Return each response's rate for one unit of exposure of the base policy. A cost's is its pure premium."""
        names = pd.Index(self._rates.book.names, name="response")
        return pd.Series([self._rates.base_rates[name] for name in names], index=names, name="base")

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Return each term's table: its keys, and a column of relativities for each response that the term acts on.

        Bands add `lower` and `upper`, and levels that share a relativity add their `pool`. A cost that is given its
        count has the relativities of its pure premium, and in `<cost>_per_claim` those of its severity. Along a curve,
        the log of a relativity is a straight line between rows, and the first and last lines go on beyond the table.
        """
        return ReadOnlyMapping({table.text: table.frame() for table in self._rates.tables})

    @progress_stage("Rating")
    def predict(self, data: Any, *, per_unit: bool = False) -> Any:
        """Return each row's mean from the tariff's tables alone.

        It is what the fit's `predict` gives: exactly, or within 0.1% where there are splines. With `per_unit`, it is
        the mean of one unit of exposure.
        """
        book = replace(self._rates.book, per_unit=bool(per_unit))
        rates = replace(self._rates, book=book)
        model_frame = book.prepare(data, for_mean=True)
        means = evaluate_on_all_rows(model_frame, data, rates.means, book.names)
        return means[book.names[0]] if self._is_of_a_margin else means

    @progress_stage("Writing the workbook")
    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an .xlsx workbook with a sheet for each term. An existing file is replaced whole or not at all."""
        from mglm.actuarial.tariff.workbook import workbook_bytes

        input_files = self._rates.book.margins[0].rows.files
        with atomic_output(path, input_files) as temporary:
            if not os.fspath(path).lower().endswith(".xlsx"):
                raise MglmError(f"Excel would not open a workbook called {os.fspath(path)}. End its name in .xlsx.")
            temporary.write_bytes(workbook_bytes(self._rates))

    def to_sql(self, table: str | Sequence[str]) -> str:
        """Return one SELECT of all a database table's columns, and of `<response>_rate` for one unit of exposure.

        It is written for DuckDB and PostgreSQL. A row that `predict` refuses gets NULL.

        Args:
            table: The table's name, with any schema before a dot; or the parts of that name, if one of them has a dot.
        """
        return tariff_query(self._rates, table)
