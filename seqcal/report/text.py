"""The terminal summary, and the header that it shares with the pages."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

from seqcal.answers.heat_what_if import HeatWhatIf
from seqcal.answers.ranges import Range
from seqcal.answers.summary import Answers
from seqcal.answers.what_if import WhatIf
from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED
from seqcal.report import heat_sentences as heat
from seqcal.report import sentences as say
from seqcal.report.phrases import figure, method_lines, shortened
from seqcal.report.room_row import rank
from seqcal.report.run_details import SIMULATED, TRUSTED, UNFINISHED, RunDetails, Value, values
from seqcal.results.result import Result
from seqcal.util.text import counted

_WIDTH = 100
_MOST_ROWS = 12
_MOST_IN_FULL = 3  # rooms
_MOST_STAYS = 6
_MOST_LINES = 6

Sections = dict[str, list[str]]


class Header(NamedTuple):
    """`scope` is empty while no window is finished. Only a run with windows has `details`."""

    name: str
    scope: str
    alarm: str
    details: RunDetails | None

    @classmethod
    def of(cls, answers: Answers) -> Self:
        result = answers.result
        details = RunDetails.of(result) if len(result.windows) else None
        linear = answers.linear
        untitled = "Ventilation report" if answers.rooms else "Run" if result.has_windows else "Fit"
        name = result.about["name"] or untitled
        if answers.rooms:
            alarm = say.alarm(answers) or heat.alarm(linear)
            return cls(name, f"{say.scope(answers)}.", alarm, details)
        if linear is not None:
            return cls(name, heat.scope(linear), heat.alarm(linear), None)
        if not result.has_windows:
            grave = [
                each.text for each in result.diagnostics if each.kind in (NOT_CONVERGED, MISFIT)
            ]
            alarm = f"Do not rely on this yet. {grave[0]}" if grave else ""
            return cls(name, f"{counted(len(result.parameters), 'parameter')}.", alarm, None)
        if details is None:
            return cls(name, "", "", None)
        return cls(name, details.scope(), details.alarm(), details)


def summary(answers: Answers) -> str:
    """Say in plain text what was found, and what to distrust."""
    heading = Header.of(answers)
    details = heading.details
    about = answers.result.about
    notes = [f"Note: {note}" for note in about["notes"]]
    title = f"{heading.name}: {heading.scope or UNFINISHED}"
    top = [title, _origin(answers), *notes, heading.alarm]
    sections: Sections = {}
    if answers.rooms:
        sections = _of_rooms(answers, details)
    elif details:
        sections = _of_parameters(details)
    elif answers.linear is None and heading.scope:
        sections = _of_fitted_parameters(answers.result)
    methods = {"Method": _first(method_lines(answers.result), _MOST_LINES)}
    return _laid_out(top, sections | linear_sections(answers) | methods)


def linear_sections(answers: Answers) -> Sections:
    """Return what a fit says of heat or of a user's model, and of its checks."""
    checks = [heat.validation(*each) for each in answers.validations.items()]
    if (linear := answers.linear) is None:
        return {"Does the model fit?": checks}
    if linear.is_heat:
        found = {"Heat, with 95% intervals": [heat.headline(linear), *heat.findings(linear)]}
    else:
        rows = [(name, heat.stated(each)) for name, each in linear.figures.items()]
        found = {"Estimates, with 95% intervals": _table(rows, "parameters")}
    title = "What to bear in mind" + (" about heat" if answers.rooms else "")
    return found | {"Does the model fit?": [heat.residuals(linear), *checks], title: linear.doubts}


def what_if_text(answers: Answers, found: WhatIf | None, of_heat: HeatWhatIf | None = None) -> str:
    """Answer a what-if about CO2, heat or both, in plain text."""
    top = []
    sections: Sections = {}
    if found is not None:
        room = found.room
        lines = say.gathering(found.gathering, found.people, found.minutes, room.standard)
        sections["A gathering, from outdoor air"] = lines
        sections["The log replayed"] = [say.replay(found.replay, room)] if found.replay else []
        if found.relative_risk is not None:
            sections["Airborne infection"] = [say.infection(found.relative_risk)]
        top = [f"{room.zone}, against {room.standard.title}. {say.INTERVALS}", say.alarm(answers)]
    if of_heat is not None and answers.linear is not None:
        sections["Heat, in the log's weather"] = list(heat.what_if(of_heat))
        sections["What to bear in mind about heat"] = answers.linear.doubts
        top = [*(top or [say.INTERVALS]), heat.alarm(answers.linear)]
    return _laid_out([*top, _origin(answers)], sections)


def _survey_line(row: Mapping[str, Any]) -> str:
    if "problem" in row:
        return f"{row['verdict']}, not judged"
    parts = [f"{row['verdict']:7}  peak {row.get('co2_peak', math.nan):4.0f} ppm"]
    if "air_changes" in row:
        parts.append(f"{figure(row['air_changes'], 2)} air changes an hour")
    if "extra_air_changes" in row:
        parts.append(f"needs {row['extra_air_changes']:g} more")
    if "change" in row:
        parts.append("no clear change" if row["change"] == "unclear" else f"got {row['change']}")
    return ", ".join(parts)


def survey_text(rows: Sequence[Mapping[str, Any]], notes: Sequence[str]) -> str:
    """Sum up the rows of a survey."""
    rows = sorted(rows, key=rank)
    judged = [(row["room"], _survey_line(row)) for row in rows if "verdict" in row]
    problems = [f"{row['room']}. {row['problem']}" for row in rows if "problem" in row]
    sections = {
        "The worst first": _table(judged, "rooms"),
        "Problems": _first(problems, _MOST_ROWS),
    }
    return _laid_out([say.survey_tally(rows), *notes], sections)


def comparison_text(table: pd.DataFrame, conclusion: str, simulated: bool) -> str:
    """Lay out what `compare_buildings` found."""
    rows = []
    for row in table.to_dict("records"):
        score = f"log density {row['log_density']:.1f}"
        if row["difference"]:
            score = f"{row['difference']:.1f} ± {row['difference_se']:.1f} from the best"
        loss = Range(row["heat_loss"], row["heat_loss_lower"], row["heat_loss_upper"])
        white = "white" if row["white"] else "not white"
        text = f"{row['verdict']:6}  {score:30}  {heat.amount(loss, 'W/K'):24}  {white}"
        rows.append((row["building"], text))
    title = "Score on the later readings, heat loss with its 95% interval, and residuals"
    return _laid_out([conclusion, SIMULATED if simulated else ""], {title: _table(rows, "files")})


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


def _of_rooms(answers: Answers, details: RunDetails | None) -> Sections:
    rooms = answers.rooms
    in_full = rooms if len(rooms) <= _MOST_IN_FULL else rooms[:1]
    verdicts = [
        " ".join(
            filter(None, [say.verdict(room), say.remedy(room), say.change(room, answers.timeline)])
        )
        for room in in_full
    ]
    if len(rooms) > len(in_full):
        ranking = _table([(room.zone, say.brief(room)) for room in rooms], "rooms")
        verdicts = [say.tally(answers), *ranking, *verdicts]
    sections = {"Verdict": [*verdicts, say.NO_CERTIFICATE]}
    for room in in_full:
        since = " since the change" if room.change else ""
        title = f"In {shortened(room.zone, 60)}{since}, with 95% intervals in brackets"
        breathed = [say.exposure(room), say.nights(room, answers.timeline)]
        sections[title] = [*breathed, say.ventilation(room), say.empty_air(room), say.use(room)]
    sections["Who was where"] = _stays(answers)
    if details and details.co2_forecast:
        forecast = _first(details.co2(), _MOST_LINES)
        sections["After the end of the log"] = [*forecast, details.assumptions()]
    doubts = [f"{say.EFFECTS[c.effect]}. {say.diagnostic(c, answers)}" for c in answers.diagnostics]
    return sections | {"What to bear in mind": _first(doubts, _MOST_LINES) or [say.NOTHING_TO_NOTE]}


def _stays(answers: Answers) -> list[str]:
    used = [room.whole for room in answers.rooms if room.whole.stays]
    most = max(1, _MOST_STAYS // max(1, len(used)))
    rows = []
    for room in used:
        lines = [say.stay(stay, answers.timeline) for stay in say.longest_stays(room, most)]
        if len(room.stays) > most:
            lines[-1] += f", and {len(room.stays) - most} more"
        rows.append((room.zone, "\n".join(lines)))
    return _table(rows, "rooms")


def _value_table(found: Sequence[Value]) -> list[str]:
    rows = [
        (
            value.parameter,
            f"{value.mean} {value.unit}".strip()
            + f" ({value.interval}){'' if value.informed else ', hardly informed'}",
        )
        for value in found
    ]
    return _table(rows, "parameters")


def _of_fitted_parameters(result: Result) -> Sections:
    return {
        "Estimates, with 95% intervals": _value_table(values(result.parameters)),
        "What to distrust": [each.text for each in result.diagnostics],
    }


def _of_parameters(details: RunDetails) -> Sections:
    count = len(details.run.changes)
    title = f"Changes (the last {_MOST_LINES} of {count})" if count > _MOST_LINES else "Changes"
    doubts = [f"{each.kind.capitalize()}. {each.text}" for each in details.diagnostics]
    return {
        title: details.changes(_MOST_LINES),
        "Estimates in the last window, with 95% intervals": _value_table(details.latest()),
        "What to distrust": doubts or [TRUSTED],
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
