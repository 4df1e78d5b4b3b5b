"""What a file is, by its first bytes rather than its name; and whether it is still the file that it was."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from mglm.errors import MglmError

# The bytes with which the files of each format start.
PARQUET_SIGNATURE = b"PAR1"
ARROW_FILE_SIGNATURE = b"ARROW1"
_ARROW_STREAM_SIGNATURE = b"\xff\xff\xff\xff"
ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
ARROW_SIGNATURES = (ARROW_FILE_SIGNATURE, _ARROW_STREAM_SIGNATURE)
COLUMNAR_SIGNATURES = (PARQUET_SIGNATURE, *ARROW_SIGNATURES)
# This many bytes hold any signature.
_SIGNATURE_BYTES = 16

COLUMNAR_SUFFIXES = (".parquet", ".pq", ".parq", ".arrow", ".feather", ".ipc", ".arrows")
# A zip archive that has one of these members is a workbook, of Excel or of OpenDocument.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}


class _UnsupportedFormat(NamedTuple):
    """A format that mglm does not read: its name in a message, the suffixes of its files, and what does read it."""

    description: str
    suffixes: list[str]
    reader: str


_UNSUPPORTED_FORMATS = (
    _UnsupportedFormat("a Stata file", [".dta"], "pandas.read_stata"),
    _UnsupportedFormat("a SAS data set", [".sas7bdat", ".xpt"], "pandas.read_sas"),
    _UnsupportedFormat("an SPSS file", [".sav", ".zsav"], "pandas.read_spss"),
    _UnsupportedFormat("an R data file", [".rds", ".rda", ".rdata"], "R"),
    _UnsupportedFormat("a JSON file", [".json", ".jsonl", ".ndjson"], "pandas.read_json"),
    _UnsupportedFormat("an XML file", [".xml"], "pandas.read_xml"),
    _UnsupportedFormat("a Python pickle", [".pkl", ".pickle"], "pandas.read_pickle, if you trust it"),
    _UnsupportedFormat("an ORC file", [".orc"], "pandas.read_orc"),
    _UnsupportedFormat("an Avro file", [".avro"], "polars.read_avro"),
    _UnsupportedFormat("an HDF5 file", [".h5", ".hdf5"], "pandas.read_hdf"),
    _UnsupportedFormat("a database", [".sqlite", ".db", ".duckdb", ".mdb", ".accdb"], "a query"),
    _UnsupportedFormat("a 7z, RAR or tar archive", [".7z", ".rar", ".tar", ".tgz"], "an archiver"),
)


def first_bytes(path: Path) -> bytes:
    """Return the first few bytes of a file, which show its format."""
    with path.open("rb") as stream:
        return stream.read(_SIGNATURE_BYTES)


def detect_format(path: Path) -> Literal["columnar", "workbook", "text"]:
    """Return which reader a path needs: that of Parquet and Arrow, of workbooks, or of delimited text.

    A folder is taken to hold Parquet or Arrow files. A file is known by its first bytes. Its suffix counts too, so that
    a corrupt file is reported by the reader that its name suggests. Pipes and empty files are refused.
    """
    if path.is_dir():
        return "columnar"
    if path.exists() and not path.is_file():
        raise MglmError(f"{path} is a pipe or a device, and a fit reads its data more than once. Save it to a file.")
    start = first_bytes(path)
    if not start:
        raise MglmError(f"{path} is empty. Check the export that made it.")

    suffix = path.suffix.lower()
    if start.startswith(COLUMNAR_SIGNATURES) or suffix in COLUMNAR_SUFFIXES:
        return "columnar"
    if start.startswith(ZIP_SIGNATURE) and zipfile.is_zipfile(path):
        # A workbook is a zip archive. Any other zip archive is taken to be compressed text.
        with zipfile.ZipFile(path) as archive:
            return "workbook" if _WORKBOOK_MEMBERS & set(archive.namelist()) else "text"
    if start.startswith(_XLS_SIGNATURE) or suffix == ".xlsx":
        return "workbook"
    return "text"


@contextmanager
def explain_unsupported_format(path: Path) -> Iterator[None]:
    """Replace a failure to read a file by a clearer error, if the file's suffix is that of a format such as SAS.

    A suffix alone is no reason to refuse a file, but it explains why the file could not be read.
    """
    try:
        yield
    except MglmError:
        # Look at two suffixes, because the last may be that of a compression, as in ".json.gz".
        suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]
        for file_format in _UNSUPPORTED_FORMATS:
            if any(suffix in file_format.suffixes for suffix in suffixes):
                raise MglmError(
                    f"{path} is {file_format.description}, which mglm does not read. Open it with "
                    f"{file_format.reader}, and pass the frame or save it as Parquet or CSV."
                ) from None
        raise


@dataclass(frozen=True)
class FileStamp:
    """The identity, size and time of a file when it was first seen, by which a later change is noticed.

    Attributes:
        path: The file.
        inode: The file's number on its disk, which changes if another file takes its name.
        n_bytes: The file's size.
        modified_ns: When the file was last written, in nanoseconds.
    """

    path: Path
    inode: int
    n_bytes: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        """Return the stamp of a file as it is now."""
        status = path.stat()
        return cls(path, status.st_ino, status.st_size, status.st_mtime_ns)

    @contextmanager
    def ensure_unchanged(self) -> Iterator[None]:
        """Refuse a file that differs from this stamp, both before and after the body of the `with` statement reads it.

        A change is the likely cause of any other failure in the body, so the change is reported in its place.
        """
        self._refuse_if_changed()
        try:
            yield
        except Exception:
            self._refuse_if_changed()
            raise
        self._refuse_if_changed()

    def _refuse_if_changed(self) -> None:
        """Raise an error if the file has been removed, replaced or written to since this stamp was taken."""
        if not self.path.exists() or FileStamp.of(self.path) != self:
            raise MglmError(
                f"{self.path} changed while it was being read. Wait for whatever writes it to finish, or use a copy."
            ) from None
