"""Open a log and tell its format from its first bytes, whatever it is called."""

import gzip
import io
import zlib
from collections.abc import Sequence
from pathlib import Path

from seqcal.logs import limits
from seqcal.logs.decoding import to_utf8
from seqcal.logs.frames import read_parquet
from seqcal.logs.log import Remarks
from seqcal.logs.options import ReadOptions
from seqcal.logs.sheet import Sheet
from seqcal.logs.text import read_text
from seqcal.logs.workbooks import read_workbook
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed

_OTHER_FORMATS = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"7z\xbc\xaf": "a 7z archive",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
}


_NO_LOGS = (".toml", ".md", ".html", ".pdf", ".png", ".jpg", ".jpeg", ".docx", ".py", ".ini")


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def logs_in(folder: Path) -> list[str]:
    """List the files directly in a folder that may be logs."""
    try:
        found = [
            path for path in sorted(folder.iterdir()) if path.is_file() and path.stat().st_size
        ]
    except OSError as error:
        raise _unreadable(folder, error) from None
    # A spreadsheet program leaves a lock file beside each workbook that is open.
    shown = [path for path in found if not path.name.startswith((".", "~$"))]
    if logs := [str(path) for path in shown if path.suffix.lower() not in _NO_LOGS]:
        return logs
    raise InputError(f"{folder}: this folder holds no logs.")


def check_files(paths: Sequence[Path]) -> None:
    """Refuse files that are missing or too large, before any of them is read."""
    if not paths:
        raise InputError("no log was given. Name a file with --data (under [data]: files).")
    size = 0
    for path in paths:
        try:
            size += path.stat().st_size
        except FileNotFoundError:
            nearby = path.parent.glob("*.*") if path.parent.is_dir() else []
            error = unknown("file", path.name, [file.name for file in nearby])
            hint = str(error).rpartition("'. ")[2]
            remedy = hint if hint.startswith("Did you mean") else "Check the path."
            raise InputError(f"{path}: there is no such file. {remedy}") from None
        except (OSError, ValueError) as error:
            raise _unreadable(path, error) from None
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name the files in it, as in {path}/*.csv.")
    limits.check_bytes(listed([str(path) for path in paths]), size)


def read_file(path: Path, options: ReadOptions, remarks: Remarks) -> Sheet:
    """Read a file into cells."""
    source = str(path)
    try:
        with path.open("rb") as stream:
            data = stream.read() if path.is_file() else _read_bounded(stream, source)
        if data.startswith(b"\x1f\x8b"):
            data = _unpacked(data, source)
    except (OSError, EOFError, zlib.error) as error:
        raise _unreadable(path, error) from None
    if not data or data.isspace():
        raise InputError(f"{source}: the file is empty. Export the log again.")
    if data.startswith(b"PAR1"):
        return read_parquet(data, source)
    if is_workbook(data):
        return read_workbook(data, source, options, remarks)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(
                f"{source}: this is {kind}, not a table. Give it as CSV, JSON, xlsx or Parquet."
            )
    data = to_utf8(data, source, options.encoding, remarks)
    return read_text(data, source, options, remarks)


def _unpacked(data: bytes, source: str) -> bytes:
    # Measure first, so that a small archive of a huge file cannot use up the memory.
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        while stream.read(1 << 24):
            limits.check_bytes(source, stream.tell())
    return gzip.decompress(data)


def _read_bounded(stream: io.BufferedIOBase, source: str) -> bytes:
    """Read a pipe, whose size is not known beforehand."""
    gathered = io.BytesIO()
    while block := stream.read(1 << 24):
        gathered.write(block)
        limits.check_bytes(source, gathered.tell())
    return gathered.getvalue()


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read ({cause}). Check the file and its permissions.")
