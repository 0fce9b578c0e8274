"""The terminal summary."""

import textwrap
from collections.abc import Mapping, Sequence

from seqcal.answers.building import Answers
from seqcal.answers.what_if import WhatIf
from seqcal.plots.lettering import shortened
from seqcal.report import sentences as say
from seqcal.report.account import SIMULATED, TRUSTED, UNFINISHED, Account
from seqcal.report.masthead import Masthead

_WIDTH = 100
_MOST_ROWS = 12
_MOST_IN_FULL = 3  # rooms
_MOST_STAYS = 6
_MOST_LINES = 6

Sections = dict[str, list[str]]


def summary(answers: Answers) -> str:
    """Say in plain text what was found, and what to distrust."""
    heading = Masthead.of(answers)
    account = heading.account
    about = answers.result.about
    notes = [f"Note: {note}" for note in about["notes"]]
    title = f"{heading.name}: {heading.scope or UNFINISHED}"
    top = [title, _origin(answers), *notes, heading.alarm]
    if answers.rooms:
        return _laid_out(top, _of_rooms(answers, account))
    return _laid_out(top, _of_parameters(account) if account else {})


def what_if_text(answers: Answers, found: WhatIf) -> str:
    """Answer a what-if in plain text."""
    room = found.room
    lines = say.gathering(found.gathering, found.people, found.minutes, room.standard)
    sections = {
        "A gathering, from outdoor air": lines,
        "The log replayed": [say.replay(found.replay, room)] if found.replay else [],
    }
    top = [f"{room.zone}, against {room.standard.title}. {say.INTERVALS}", say.alarm(answers)]
    return _laid_out([*top, _origin(answers)], sections)


def _origin(answers: Answers) -> str:
    return SIMULATED if answers.result.about["simulated"] else ""


def _laid_out(top: Sequence[str], sections: Mapping[str, Sequence[str]]) -> str:
    blocks = ["\n".join(_wrapped(line, "") for line in top if line)]
    for title, lines in sections.items():
        if shown := [_wrapped(line, "  ") for line in lines if line]:
            blocks.append("\n".join([_wrapped(title, ""), *shown]))
    return "\n\n".join(blocks)


def _first(lines: list[str], most: int) -> list[str]:
    if len(lines) <= most + 1:
        return lines
    return [*lines[:most], f"… and {len(lines) - most} more in the report."]


def _of_rooms(answers: Answers, account: Account | None) -> Sections:
    rooms = answers.rooms
    in_full = rooms if len(rooms) <= _MOST_IN_FULL else rooms[:1]
    verdicts = [f"{say.verdict(room)} {say.remedy(room)}".strip() for room in in_full]
    if len(rooms) > len(in_full):
        ranking = _table([(room.zone, say.brief(room)) for room in rooms], "rooms")
        verdicts = [say.tally(answers), *ranking, *verdicts]
    sections = {"Verdict": [*verdicts, say.NO_CERTIFICATE]}
    for room in in_full:
        title = f"In {shortened(room.zone, 60)}, with 95% intervals in brackets"
        sections[title] = [say.exposure(room), say.ventilation(room), say.use(room)]
    sections["Who was where"] = _stays(answers)
    if account and account.prospect:
        forecast = _first(account.co2(), _MOST_LINES)
        sections["After the end of the log"] = [*forecast, account.assumptions()]
    doubts = [f"{say.EFFECTS[c.effect]}. {say.concern(c, answers)}" for c in answers.concerns]
    return sections | {"What to bear in mind": _first(doubts, _MOST_LINES) or [say.NO_CONCERNS]}


def _stays(answers: Answers) -> list[str]:
    used = [room for room in answers.rooms if room.stays]
    most = max(1, _MOST_STAYS // max(1, len(used)))
    rows = []
    for room in used:
        lines = [say.stay(stay, answers.timeline) for stay in say.longest_stays(room, most)]
        if len(room.stays) > most:
            lines[-1] += f", and {len(room.stays) - most} more"
        rows.append((room.zone, "\n".join(lines)))
    return _table(rows, "rooms")


def _of_parameters(account: Account) -> Sections:
    count = len(account.run.changes)
    title = f"Changes (the last {_MOST_LINES} of {count})" if count > _MOST_LINES else "Changes"
    rows = [
        (
            value.parameter,
            f"{value.mean} {value.unit}".strip()
            + f" ({value.interval}){'' if value.informed else ', hardly informed'}",
        )
        for value in account.latest()
    ]
    return {
        title: account.changes(_MOST_LINES),
        "Estimates in the last window, with 95% intervals": _table(rows, "parameters"),
        "What to distrust": [f"{d.title}. {d.text}" for d in account.doubts] or [TRUSTED],
    }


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
