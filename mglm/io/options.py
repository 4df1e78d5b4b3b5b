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
        """Refuse an option whose value cannot be used."""
        if self.delimiter is not None:
            _check_delimiter(self.delimiter)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, [".", ","])
        if self.dayfirst is not None and not isinstance(self.dayfirst, bool):
            raise MglmError(f"dayfirst must be true or false, not {self.dayfirst!r}.")
        if self.header_row is not None:
            check_count("header_row", self.header_row)
        if self.encoding is not None:
            _check_encoding(self.encoding)

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def _check_delimiter(delimiter: str) -> None:
    """Refuse a delimiter unless it is one ASCII character, other than a quote, a line break or a zero byte."""
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise MglmError(f"delimiter must be one character, such as ';' or a tab, not {delimiter!r}.")


def _check_encoding(encoding: str) -> None:
    """Refuse the name of an encoding unless Python can use it to turn bytes into text."""
    try:
        codec = codecs.lookup(encoding)
        # Some codecs, such as "hex", exist but do not give text. Only a trial shows that.
        b"text".decode(codec.name, errors="ignore")
    except (LookupError, ValueError):
        raise MglmError(f"Unknown encoding {encoding!r}. Use 'utf-8', 'cp1252' or 'utf-16'.") from None


def advice_to_set(option: str, *values: str) -> str:
    """Return the sentence that tells the user to set an option of an ambiguous file to one of the given values."""
    choices = " or ".join(f"{option} = {value}" for value in values)
    return f"Set {choices} under [data] (in Python, on mglm.DataFile; for predict and simulate, with --read)."


class ClaimsFile(DataFile):
    """A file of claims, with the options that were given for the file of policies."""


def claims_file_like(policies_file: DataFile, claims_path: str | os.PathLike[str]) -> DataFile:
    """Return the file of claims at a path, with the options of the file of policies.

    The two files are taken to write numbers, dates and text alike. The header row and the sheet are not carried over,
    because the two files need not have the same layout.
    """
    with_same_options = ClaimsFile(**vars(policies_file))
    return replace(with_same_options, path=claims_path, header_row=None, sheet=None)
