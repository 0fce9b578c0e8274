"""Read a building file (TOML)."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
from attrs import asdict, field, frozen

from seqcal.building.checks import check_all_used
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import Building
from seqcal.building.standards import Standards, get_standard
from seqcal.building.structuring import structure
from seqcal.core.likelihoods import get_likelihood
from seqcal.core.windows import Sliding, horizon_span
from seqcal.logs import ReadOptions
from seqcal.util import plugins
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import parse_duration

_LONGEST_TOPIC = 65_535  # bytes

_TRACKINGS = ("adaptive", "paper")

FORMAT = 1
_SLIPS = {
    r"^[^#]*[“”„‘’]": "use straight quotes",
    r"^[^#]*\\": "write a path with forward slashes",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"^\s*\[+[^\]\"']*(?:\w \w|[^\x00-\x7f])": 'put the name in quotes, as in [zones."room 1"]',
}
# Bytes that are no UTF-8, the escapes of ISO-2022, and the zeros of UTF-16 without its mark.
_FOREIGN = re.compile(r"[\udc80-\udcff]|\x1b[$(]|\0")
# A comment, a string of each of TOML's four kinds, or what lies between them.
_PIECE = re.compile(
    r"(?P<comment>#[^\n]*)"
    r'|"""(?:\\.|[^\\])*?"{3,5}'
    r"|'''.*?'{3,5}"
    r'|"(?:\\.|[^"\\\n])*"?'  # in Shift-JIS, a letter may end in a backslash and hide the quote
    r"|'[^'\n]*'"
    r"|[^#\"']+",
    re.DOTALL,
)
_OWN_TABLES = ("format", "data", "run", "calibration", "mqtt")


@frozen
class Subscription:
    """Where a column arrives.

    Attributes
    ----------
    field, time
        The keys of the value and of its time in a JSON object, with dots between nested ones.
        Without `field` the message is a bare value; without `time` it is timed by its arrival.
    invert
        Whether on means off, as for a contact that is true while its window is closed.
    """

    topic: str
    field: str | None = None
    time: str | None = None
    invert: bool = False

    def __attrs_post_init__(self) -> None:
        topic = self.topic
        if "+" in topic or "#" in topic:
            raise InputError(f"the topic {topic!r} has a wildcard; name the topic of one sensor")
        if not topic or min(topic) < " " or len(topic.encode()) > _LONGEST_TOPIC:
            raise InputError(f"{topic[:80]!r} is no MQTT topic")
        if self.time is not None and self.field is None:
            raise InputError("`time` is a key of a JSON message, so the value needs a `field` too")


@frozen
class MqttSettings:
    """The live feed of a building, by column."""

    columns: Mapping[str, Subscription] = attrs.field(factory=dict)


@frozen
class RunSettings:
    """The `[run]` table: defaults for the flags of the same names."""

    sampler: str | None = None
    tracking: str | None = None
    window: int | str | None = None
    step: int | str | None = None
    horizon: int | str | None = None
    seed: int | None = None
    expanding: bool | None = None
    likelihood: str | None = None
    forgetting: str | None = None
    standard: str | None = None
    engine: str | None = None


def check_setting(key: str, value: Any, standards: Standards | None = None) -> None:
    """Refuse a value that no run could take. `standards` are the building's own."""
    if key == "sampler" or (key == "engine" and value != "auto"):
        plugins.check_name(key, value)
    elif key == "likelihood":
        get_likelihood(value)
    elif key == "tracking" and value not in _TRACKINGS:
        raise unknown(key, value, _TRACKINGS)
    elif key in ("window", "step"):
        Sliding(**{"size" if key == "window" else key: value})
    elif key == "horizon":
        horizon_span(value)
    elif key in ("forgetting", "baseline"):
        parse_duration(value)
    elif key == "standard":
        get_standard(value, standards)
    elif key == "seed" and value < 0:
        raise InputError(f"expected a whole number from 0 up, not {value}")


@frozen
class Calibration:
    """The `[calibration]` table: how long, from the log's start, all sensors should agree."""

    baseline: str
    ambient: Any = ()  # a list of quantities, which `calibrate` checks


@frozen
class BuildingFile:
    """A building, with what its file says of its logs and of how to run it."""

    building: Building
    files: tuple[Path, ...] = ()
    reading: ReadOptions = field(factory=ReadOptions)
    run: RunSettings = field(factory=RunSettings)
    calibration: Calibration | None = None
    mqtt: MqttSettings = field(factory=MqttSettings)


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):  # what Windows PowerShell's `>` writes
        return raw.decode("utf-32" if raw[2:4] == b"\0\0" else "utf-16", errors="replace")
    text = raw.decode("utf-8-sig", errors="replace")
    # Another encoding is harmless as long as it only touches comments.
    marked = raw.decode("utf-8-sig", errors="surrogateescape").rstrip("\x1a\0")
    marked = marked.replace("\r\n", "\n").replace("\r", "\n")
    for piece in _PIECE.finditer(marked):
        foreign = _FOREIGN.search(piece[0])
        # TOML allows no escape character or zero even in a comment.
        if foreign and (not piece["comment"] or foreign[0].isascii()):
            line = marked.count("\n", 0, piece.start() + foreign.start()) + 1
            raise InputError(
                f"line {line} is not UTF-8, so its names are unclear; save the file as UTF-8"
            )
    return text


def _parse(text: str) -> dict[str, Any]:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rpartition("\n")[2]
        hints = (f"; {hint}" for slip, hint in _SLIPS.items() if re.search(slip, line))
        shown = f" in {line[:80]!r}" if line else ""
        raise InputError(f"not valid TOML: {error}{shown}{next(hints, '')}") from None


def _files(listed: Any, path: Path) -> tuple[Path, ...]:
    names = [listed] if isinstance(listed, str) else listed
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'[data] files must be a list of paths, as in ["log.csv"], not {listed!r}')
    for name in (name for name in names if re.search(r"[\x00-\x1f]", name)):
        raise InputError(f"[data] files: write a path with forward slashes, not {name!r}")
    beside = [path.parent / name for name in names]
    return tuple(
        p if os.path.exists(p) or not os.path.exists(n) else Path(n)
        for p, n in zip(beside, names, strict=True)
    )


def _check_settings(table: str, settings: RunSettings | Calibration, building: Building) -> None:
    for key, value in asdict(settings).items():
        try:
            if value is not None:
                check_setting(key, value, building.standards)
        except InputError as error:
            raise InputError(f"[{table}] {key}: {error}") from None


def _interpret(tables: dict[str, Any], path: Path) -> BuildingFile:
    own = {name: tables.pop(name) for name in _OWN_TABLES if name in tables}
    if type(found := own.get("format", FORMAT)) is not int or found < 1:
        raise InputError(f"format must be {FORMAT}, or be left out, not {found!r}")
    if found > FORMAT:
        raise InputError(f"it has format {found}, and this seqcal reads {FORMAT}; upgrade seqcal")
    known = [*_OWN_TABLES, *(attribute.name for attribute in Building.__attrs_attrs__)]
    for key in tables:
        if key not in known:
            raise unknown("key", key, known)
    building = structure({"name": path.stem, "zones": {}, **tables}, Building, "")
    ResolvedBuilding(building)
    check_all_used(building)
    data = own.get("data", {})
    files = _files(data.get("files", []), path) if isinstance(data, Mapping) else ()
    file = BuildingFile(
        building,
        files,
        structure(data, ReadOptions, "data", ignore=["files"]),
        structure(own.get("run", {}), RunSettings, "run"),
        structure(own["calibration"], Calibration, "calibration") if "calibration" in own else None,
        structure(own.get("mqtt", {}), MqttSettings, "mqtt"),
    )
    _check_settings("run", file.run, building)
    if file.calibration is not None:
        _check_settings("calibration", file.calibration, building)
    return file


def read_building_file(path: Path) -> BuildingFile:
    """Read and check the whole file. Any mistake is reported with the file's name."""
    try:
        return _interpret(_parse(_text(path)), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_building(path: str | os.PathLike[str]) -> Building:
    """Read the building that a TOML file describes."""
    return read_building_file(Path(path)).building
