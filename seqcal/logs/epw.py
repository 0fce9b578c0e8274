"""Read an EnergyPlus weather file."""

import re

import attrs
import numpy as np
import pyarrow as pa

from seqcal.logs.delimited import read_delimited
from seqcal.logs.log import Remarks
from seqcal.logs.numbers import Notation, parse_numbers
from seqcal.logs.options import ReadOptions
from seqcal.logs.sheet import Sheet, SheetColumn, Values
from seqcal.util.errors import InputError

_FIELDS = 35
_ZONE_FIELD = 8  # of the first line: hours east of Greenwich, in standard time
_CALENDAR = ("year", "month", "day", "hour", "minute")
# By position in a row: the name, and the value from which a field counts as missing.
_SERIES = {
    6: ("Outdoor temperature (°C)", 99.9),
    8: ("Outdoor humidity (%)", 999),
    9: ("Pressure (Pa)", 999_999),
    13: ("Sun, global horizontal (W/m²)", 9999),
    14: ("Sun, direct normal (W/m²)", 9999),
    15: ("Sun, diffuse horizontal (W/m²)", 9999),
    21: ("Wind speed (m/s)", 999),
}
_LAST_TITLE = re.compile(rb'(?im)^"?DATA PERIODS\b.*\n')
_MINUTES = 60


def is_epw(text: bytes) -> bool:
    """Tell the format by the keywords of its first two lines."""
    return re.match(rb'(?i)\s*"?LOCATION\b.*\n\s*"?DESIGN CONDITIONS', text[:2000]) is not None


def read_epw(text: bytes, source: str, remarks: Remarks) -> Sheet:
    """Read UTF-8 EPW. Each row is timed at the end of its period, as the format counts hours."""
    last_title = _LAST_TITLE.search(text)
    if last_title is None:
        raise InputError(f"{source}: this EPW file has no line DATA PERIODS. Download it again.")
    location = text.lstrip().partition(b"\n")[0].decode()
    separator = max(",;\t", key=location.count)
    # The titles give way to a header, and the rows keep their numbers.
    blank_lines = b"\n" * text.count(b"\n", 0, last_title.start())
    header = separator.join([*_CALENDAR, *(f"field {n}" for n in range(len(_CALENDAR), _FIELDS))])
    table = blank_lines + header.encode() + b"\n" + text[last_title.end() :]
    sheet = read_delimited(table, source, ReadOptions(separator=separator), remarks)
    if len(sheet.columns) < _FIELDS or sheet.columns[0].header != _CALENDAR[0]:
        raise InputError(f"{source}: the rows of this EPW file are damaged. Download it again.")

    def numbers(field: int) -> Values:
        cells = sheet.columns[field].cells
        return parse_numbers(cells, sheet.rows, Notation(separator=separator), source).values

    year, month, day, hour, minute = map(numbers, range(len(_CALENDAR)))
    within_hour = (minute > 0) & (minute < _MINUTES)
    if np.unique(minute[~np.isnan(minute)]).size > 1:  # several rows an hour
        hour = hour - within_hour
        minute = np.where(within_hour, minute, 0)
    else:
        minute = np.zeros(len(minute))
    columns = [
        SheetColumn(name, pa.array(values, from_pandas=True))
        for name, values in zip(_CALENDAR, (year, month, day, hour, minute), strict=True)
    ]
    for field, (name, missing) in _SERIES.items():
        values = numbers(field)
        if not np.isnan(values).all():
            columns.append(SheetColumn(name, pa.array(np.where(values < missing, values, np.nan))))
    if ((np.abs(np.diff(year)) > 0) & (np.diff(month) >= 0)).any():
        remarks.warn(
            source,
            "Its months come from different years, as in a typical year, and keep their dates. "
            "A fit needs the weather that was measured during the log.",
        )
    # A town's name may hold the separator, so the zone is counted from the end.
    fields = location.rstrip(f"{separator} ").split(separator)
    zone = fields[-2] if len(fields) > _ZONE_FIELD + 1 else "".join(fields[_ZONE_FIELD:])
    return attrs.evolve(sheet, columns=columns, titles=[["UTC offset", zone.strip('" ')]])
