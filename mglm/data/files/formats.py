"""What a file is, by its first bytes rather than its name; and whether it is still the file that it was."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NoReturn

from mglm.errors import MglmError

PARQUET, ARROW, ZIP = (b"PAR1",), (b"ARROW1", b"\xff\xff\xff\xff"), (b"PK\x03\x04",)
COLUMNAR_SUFFIXES = (".parquet", ".pq", ".parq", ".arrow", ".feather", ".ipc", ".arrows")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_SAS = bytes(12) + b"\xc2\xea\x81\x60"

# Formats that are not read: their suffixes, their first bytes where those are telling, and what does read them.
_FOREIGN: dict[str, tuple[tuple[str, ...], tuple[bytes, ...], str]] = {
    "a Stata file (.dta)": ((".dta",), (b"<stata_dta>",), "pandas.read_stata"),
    "a SAS data set (.sas7bdat)": ((".sas7bdat",), (_SAS,), "pandas.read_sas"),
    "a SAS transport file (.xpt)": ((".xpt",), (b"HEADER RECORD***",), "pandas.read_sas"),
    "an SPSS file (.sav)": ((".sav", ".zsav"), (b"$FL2", b"$FL3"), "pandas.read_spss"),
    "an R data file (.rds or .RData)": ((".rds", ".rda", ".rdata"), (b"RDX2", b"RDX3"), "R"),
    "a JSON file": ((".json", ".jsonl", ".ndjson"), (), "pandas.read_json"),
    "an XML file": ((".xml",), (b"<?xml",), "pandas.read_xml"),
    "a Python pickle": ((".pkl", ".pickle"), (), "pandas.read_pickle, if you trust it"),
    "an ORC file": ((".orc",), (), "pandas.read_orc"),
    "an Avro file": ((".avro",), (b"Obj\x01",), "polars.read_avro"),
    "an HDF5 file": ((".h5", ".hdf5"), (b"\x89HDF",), "pandas.read_hdf"),
    "a database": ((".sqlite", ".db", ".duckdb", ".mdb", ".accdb"), (b"SQLite format 3",), "a query"),
    "a 7z, RAR or tar archive": ((".7z", ".rar", ".tar", ".tgz"), (b"7z\xbc\xaf", b"Rar!\x1a"), "an archiver"),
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
    for name, (_, starts, _) in _FOREIGN.items():
        if start.startswith(starts):
            _refuse(path, name)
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
        for name, (suffixes, _, _) in _FOREIGN.items():
            if any(suffix.lower() in suffixes for suffix in path.suffixes[-2:]):
                _refuse(path, name)
        raise


def _refuse(path: Path, name: str) -> NoReturn:
    raise MglmError(
        f"{path} is {name}, which mglm does not read. Open it with {_FOREIGN[name][2]}, and pass the frame or save "
        "it as Parquet or CSV."
    ) from None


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
