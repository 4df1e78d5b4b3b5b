"""What a file is, by its first bytes rather than its name; and whether it is still the file that it was."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from mglm.errors import MglmError

PARQUET, ARROW, ZIP = (b"PAR1",), (b"ARROW1", b"\xff\xff\xff\xff"), (b"PK\x03\x04",)
COLUMNAR_SUFFIXES = (".parquet", ".pq", ".parq", ".arrow", ".feather", ".ipc", ".arrows")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"

# Formats that are not read: their suffixes, and what does read them.
_FOREIGN = {
    "a Stata file": (".dta", "pandas.read_stata"),
    "a SAS data set": (".sas7bdat .xpt", "pandas.read_sas"),
    "an SPSS file": (".sav .zsav", "pandas.read_spss"),
    "an R data file": (".rds .rda .rdata", "R"),
    "a JSON file": (".json .jsonl .ndjson", "pandas.read_json"),
    "an XML file": (".xml", "pandas.read_xml"),
    "a Python pickle": (".pkl .pickle", "pandas.read_pickle, if you trust it"),
    "an ORC file": (".orc", "pandas.read_orc"),
    "an Avro file": (".avro", "polars.read_avro"),
    "an HDF5 file": (".h5 .hdf5", "pandas.read_hdf"),
    "a database": (".sqlite .db .duckdb .mdb .accdb", "a query"),
    "a 7z, RAR or tar archive": (".7z .rar .tar .tgz", "an archiver"),
}


def start_of(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(16)


def format_of(path: Path) -> Literal["columnar", "workbook", "text"]:
    if path.is_dir():
        return "columnar"
    if path.exists() and not path.is_file():
        raise MglmError(f"{path} is a pipe or a device, and a fit reads its data more than once. Save it to a file.")
    if not (start := start_of(path)):
        raise MglmError(f"{path} is empty. Check the export that made it.")
    if start.startswith(PARQUET + ARROW) or path.suffix.lower() in COLUMNAR_SUFFIXES:
        return "columnar"
    if start.startswith(ZIP) and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "workbook" if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else "text"
    return "workbook" if start.startswith(_OLD_WORKBOOK) or path.suffix.lower() == ".xlsx" else "text"


@contextmanager
def named_if_foreign(path: Path) -> Iterator[None]:
    """A name alone does not make a table unreadable, but it explains why one is."""
    try:
        yield
    except MglmError:
        for name, (suffixes, reader) in _FOREIGN.items():
            if any(suffix.lower() in suffixes.split() for suffix in path.suffixes[-2:]):
                raise MglmError(
                    f"{path} is {name}, which mglm does not read. Open it with {reader}, and pass the frame or save "
                    "it as Parquet or CSV."
                ) from None
        raise


@dataclass(frozen=True)
class Stamp:
    """A file as it was when it was first looked at."""

    path: Path
    state: tuple[int, ...]

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        status = path.stat()
        return cls(path, (status.st_ino, status.st_size, status.st_mtime_ns))

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """A change is the cause of whatever else goes wrong, so it is reported instead."""
        self._check()
        try:
            yield
        except Exception:
            self._check()
            raise
        self._check()

    def _check(self) -> None:
        if not self.path.exists() or Stamp.of(self.path) != self:
            raise MglmError(
                f"{self.path} changed while it was being read. Wait for whatever writes it to finish, or use a copy."
            ) from None
