"""The terminal summary."""

import textwrap
from collections.abc import Sequence

from seqcal.plots.lettering import shortened
from seqcal.report.account import SIMULATED, TRUSTED, UNFINISHED, Account
from seqcal.results.run import Run

_WIDTH = 100
_MOST_ROWS = 12
_MOST_STAYS = 4
_MOST_CHANGES = 6


def summary(run: Run) -> str:
    """Say in plain text what was found, and what to distrust."""
    notes = [SIMULATED] * run.about["simulated"] + [f"Note: {n}" for n in run.about["notes"]]
    name = run.about["name"] or "Run"
    if run.windows.empty:
        return "\n".join(_wrapped(line, "") for line in [f"{name}: {UNFINISHED}", *notes])
    account = Account.of(run)
    top = [f"{name}: {account.scope()}", *notes, account.alarm()]
    blocks = ["\n".join(_wrapped(line, "") for line in top if line)]
    for title, lines in _sections(account).items():
        if lines:
            blocks.append("\n".join([title, *(_wrapped(line, "  ") for line in lines)]))
    return "\n\n".join(blocks)


def _sections(account: Account) -> dict[str, list[str]]:
    sections = {}
    if account.rooms.zones:
        sections["Who was where"] = [account.who(), *_stays(account)]
        airings = [(room.zone, room.text()) for room in account.airings]
        sections["Fresh air"] = [account.fresh_air(), *_table(airings, "rooms")]
    if co2 := account.co2():
        if len(co2) > _MOST_CHANGES + 2:
            co2[_MOST_CHANGES:-1] = [f"… and {len(co2) - _MOST_CHANGES - 1} more in the report."]
        sections["CO2 ahead"] = [*co2, account.assumptions()]
    count = len(account.run.changes)
    title = f"Changes (the last {_MOST_CHANGES} of {count})" if count > _MOST_CHANGES else "Changes"
    sections[title] = account.changes(_MOST_CHANGES)
    if not account.presences:
        rows = [
            (
                value.parameter,
                f"{value.mean} {value.unit}".strip()
                + f" ({value.interval}){'' if value.informed else ', hardly informed'}",
            )
            for value in account.latest()
        ]
        sections["Estimates in the last window, with 95% intervals"] = _table(rows, "parameters")
    found = [f"{doubt.title}. {doubt.text}" for doubt in account.doubts]
    return sections | {"What to distrust": found or [TRUSTED]}


def _stays(account: Account) -> list[str]:
    rows = []
    rooms = account.presences
    if len(rooms) > _MOST_ROWS:  # then the rooms that were used come first
        rooms = sorted(rooms, key=lambda room: not room.stays)
    most = _MOST_STAYS if len(rooms) <= _MOST_ROWS else 1
    most *= 3 if len(rooms) == 1 else 1
    for room in rooms:
        lines = [stay.text(account.timeline) for stay in room.longest(most)]
        if len(room.stays) > most:
            lines[-1] += f", and {len(room.stays) - most} more"
        rows.append((room.zone, "\n".join(filter(None, [*lines, room.remark]))))
    return [*_table(rows, "rooms"), account.timing()] if rows else []


def _table(rows: Sequence[tuple[str, str]], noun: str) -> list[str]:
    """Set names beside their lines of text, and count the rows that do not fit."""
    shown = [(shortened(name, 32), text) for name, text in rows[:_MOST_ROWS]]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [
        f"  {name * (i == 0):{width}}  {line}"
        for name, text in shown
        for i, line in enumerate(text.split("\n"))
    ]
    more = len(rows) - len(shown)
    return [*lines, f"  … and {more} more {noun} in the report"] if more else lines


def _wrapped(line: str, indent: str) -> str:
    # A name may hold control characters, which a terminal would obey.
    return textwrap.fill(
        shortened(line, len(line)),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + ("      " if line.startswith(" ") else "  "),
        break_on_hyphens=False,
    )
