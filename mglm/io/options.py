"""How to read a file, where its contents leave that open."""

import codecs
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

from mglm.errors import MglmError, check_choice, check_count


@dataclass(frozen=True)
class DataFile:
    """A path, with answers to whatever the file itself leaves ambiguous. Every option is detected if left out.

    Attributes:
        path: A file, or a folder of Parquet files.
        delimiter: The character between fields.
        decimal: The decimal mark, "." or ",". The other one, spaces and apostrophes then separate thousands.
        dayfirst: Whether 01/07/2023 is the first of July, rather than the seventh of January.
        encoding: The name of the text encoding, such as "utf-8", "cp1252" or "utf-16".
        header_row: The line, or the sheet's row, that holds the column names, counting from 1.
        sheet: The name of the workbook's sheet.
        columns: For a name that the model uses, the exact header in the file.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    columns: Mapping[str, str] | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n\0'
        ):
            raise MglmError(f"delimiter must be one character, such as ';' or a tab, not {self.delimiter!r}.")
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, [".", ","])
        if self.dayfirst is not None and not isinstance(self.dayfirst, bool):
            raise MglmError(f"dayfirst must be true or false, not {self.dayfirst!r}.")
        if self.header_row is not None:
            check_count("header_row", self.header_row)
        if self.encoding is not None:
            try:
                b"text".decode(codecs.lookup(self.encoding).name, errors="ignore")
            except (LookupError, ValueError):
                raise MglmError(f"Unknown encoding {self.encoding!r}. Use 'utf-8', 'cp1252' or 'utf-16'.") from None

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def setting(name: str, *values: str) -> str:
    """Words the remedy for an ambiguous file."""
    choices = " or ".join(f"{name} = {value}" for value in values)
    return f"Set {choices} under [data] (in Python, on mglm.DataFile; for predict and simulate, with --read)."


class FileBeside(DataFile):
    """A file of claims, with the options that were given for the file of policies."""


def beside(file: DataFile, path: str | os.PathLike[str]) -> DataFile:
    """A file of claims is taken to write numbers and dates as the policies' does, but not to have its layout."""
    return replace(FileBeside(**vars(file)), path=path, header_row=None, sheet=None)
