"""Tell which kind of text a log is, and hand it to the reader of that kind."""

import re

from seqcal.logs.delimited import read_delimited, top_lines, unwrapped
from seqcal.logs.epw import is_epw, read_epw
from seqcal.logs.json_logs import is_json, read_json
from seqcal.logs.log import Remarks
from seqcal.logs.options import ReadOptions
from seqcal.logs.pairs import has_pairs, read_pairs
from seqcal.logs.sheet import Sheet
from seqcal.util.errors import InputError

_MARKUP = re.compile(rb"\s*<(?:[?!]|[a-zA-Z][\w:]*(?:\s[^<>]*)?>\s*<)")
_BUILDING_FILE = re.compile(rb"(?m)^\[zones[.\]]")
_FENCE = re.compile(rb"(?m)^```\w*[ \t]*$")
_COMMENTS = re.compile(rb"(?:(?:#|//).*\n)+")
_HEAD = 10_000  # bytes


def read_text(text: bytes, source: str, options: ReadOptions, remarks: Remarks) -> Sheet:
    """Read UTF-8 text with plain line feeds."""
    if _FENCE.search(text[:_HEAD]):  # pasted from Markdown
        text = _FENCE.sub(b"", text)
    if _MARKUP.match(text[:_HEAD]):
        raise InputError(
            f"{source}: this is HTML or XML, not a table. If a spreadsheet opens it, save it "
            "from there as xlsx or CSV."
        )
    if _BUILDING_FILE.search(text[:_HEAD]):
        raise InputError(f"{source}: this is a building file. Name the log that it describes.")
    comments = _COMMENTS.match(text[:_HEAD])
    start = comments.end() if comments else 0
    if is_json(text[start : start + _HEAD]):
        return read_json(b"\n" * text.count(b"\n", 0, start) + text[start:], source, remarks)
    text = unwrapped(text, source)
    if is_epw(text):
        return read_epw(text, source, remarks)
    if has_pairs(top_lines(text, source)):
        return read_pairs(text, source, remarks)
    return read_delimited(text, source, options, remarks)
