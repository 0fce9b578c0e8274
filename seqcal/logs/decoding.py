"""Turn a text file in any usual encoding into UTF-8."""

import codecs
import re

import charset_normalizer
import pyarrow as pa

from seqcal.logs.log import Remarks
from seqcal.logs.options import setting
from seqcal.util.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gb18030", "cp949"]


def to_utf8(data: bytes, source: str, encoding: str | None, remarks: Remarks) -> bytes:
    """Return `data` as UTF-8 with plain line feeds and no byte-order mark."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked_utf16(data[:2000])
    if name not in (None, "utf-8") or not _is_utf8(data):
        data = _decode(data, source, name, remarks).encode(errors="replace")
    # A power cut leaves zero bytes behind, and old programs end a file with Ctrl-Z.
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4000])) > 8:
        raise InputError(
            f"{source}: this is not a table. Export the log as CSV, JSON, xlsx or Parquet."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\0", "\ufffd".encode())


def _is_utf8(data: bytes) -> bool:
    try:
        pa.array([data], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _unmarked_utf16(head: bytes) -> str | None:
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, source: str, name: str | None, remarks: Remarks) -> str:
    try:
        # An incremental decoder forgives a last character that is only half written.
        return codecs.getincrementaldecoder(name or "utf-8")().decode(data)
    except UnicodeError as error:
        if name not in (None, "utf-8"):
            raise InputError(
                f"{source}: this is not {name} text, at byte {getattr(error, 'start', 0):,}. "
                f"Export it again, or name its encoding, as in {setting('encoding', 'cp1252')}."
            ) from None
    lines = re.findall(rb"(?m)^[^\n\x80-\xff]*[\x80-\xff].*", data[:1_000_000])
    sample = b"\n".join(dict.fromkeys(lines[:200]))
    lenient = sample.decode(errors="replace")
    if name == "utf-8" or len(re.findall("[^\0-\x7f\ufffd]", lenient)) >= lenient.count("\ufffd"):
        remarks.note(source, "Read as UTF-8 text with stray bytes, taken as cp1252.")
        return re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", errors="replace"),
            data.decode(errors="surrogateescape"),
        )
    name = _code_page(sample)
    remarks.note(
        source, f"Read as {name} text. If names look wrong, set {setting('encoding', 'NAME')}."
    )
    return data.decode(name, errors="replace")


def _code_page(sample: bytes) -> str:
    # A header is too little for statistics, but a degree sign rules most code pages out.
    pages = [
        name
        for name in _CODE_PAGES
        if re.search(r"°[CF]\b|℃", sample.decode(name, errors="replace"))
    ] or _CODE_PAGES
    western = sample.decode("cp1252", errors="replace")
    odd = re.search(r"[^\0-\x7f]{4}|[^\0-\x7fÀ-ÿ°²³µºŠšŽžŒœ€–—‘’“”…·\xa0]", western)
    if odd is None or len(pages) == 1:
        return pages[0]
    best = charset_normalizer.from_bytes(sample, cp_isolation=pages).best()
    return best.encoding if best is not None else pages[0]
