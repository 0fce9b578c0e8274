"""Name the series of several files, and find the one that a user means."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import PurePath

import attrs
import numpy as np

from seqcal.logs.channels import Channel
from seqcal.logs.headers import tidy
from seqcal.logs.log import Remarks, quoted
from seqcal.logs.numbers import parse_numbers
from seqcal.logs.sheet import numbered
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed
from seqcal.util.units import relabel

_MOST_PARTS = 7
_DOMINANT_SHARE = 0.8


@attrs.frozen
class SeriesNames:
    """The series by their usual names, and the other names that they answer to."""

    series: dict[str, list[Channel]]
    stems: dict[str, str]
    _aliases: dict[str, dict[str, list[Channel]]] = attrs.field(factory=dict, init=False)

    def find(self, name: str, remarks: Remarks) -> list[Channel]:
        """Return the channels of the series called `name`, one from each of its files."""
        if tidy(name) in self.series:
            return self.series[tidy(name)]
        place = listed(list(self.stems))
        matches = self._index().get(tidy(name), {})
        if not matches:
            raise unknown("column", name, self.series, place)
        sizes = {key: sum(len(part.times) for part in parts) for key, parts in matches.items()}
        best = max(sizes, key=sizes.__getitem__)
        if len(matches) > 1:
            choices = listed([quoted(key) for key in matches])
            files = {part.origin.source for parts in matches.values() for part in parts}
            if len(files) > 1 or sizes[best] < _DOMINANT_SHARE * sum(sizes.values()):
                raise InputError(
                    f"{place}: column {quoted(name)} holds several series. Name one of {choices}."
                )
            remarks.warn(
                place,
                f"{quoted(name)} holds several series ({choices}). Took {quoted(best)}, which has "
                "most of the readings; write one of those names to choose.",
            )
        return matches[best]

    def find_all(self, name: str) -> list[Channel]:
        """Return every channel that answers to `name`, as all sensors under one header do."""
        if tidy(name) in self.series:
            return self.series[tidy(name)]
        if tidy(name) not in self._index():
            raise unknown("column", name, self.series, f"{listed(list(self.stems))}, units")
        return [channel for parts in self._index()[tidy(name)].values() for channel in parts]

    def _index(self) -> dict[str, dict[str, list[Channel]]]:
        if not self._aliases:
            for key, channels in self.series.items():
                for channel in channels:
                    for alias in _aliases(channel, self.stems[channel.origin.source]):
                        self._aliases.setdefault(alias, {}).setdefault(key, []).append(channel)
        return self._aliases


def catalogue(channels: Sequence[Channel], remarks: Remarks, *, apart: bool) -> SeriesNames:
    """Join series that go on from file to file; put the file's name before those that clash.

    Files that are to stay `apart` all clash.
    """
    stems = file_stems([channel.origin.source for channel in channels])
    by_name = defaultdict(list)
    for channel in channels:
        by_name[channel.name].append(channel)
    # One clash shows that two files are of different devices, whatever their other columns do.
    rivals = set(stems) if apart else set()
    for namesakes in by_name.values():
        namesakes = sorted((c for c in namesakes if len(c.times)), key=lambda c: c.times[0])
        for place, first in enumerate(namesakes):
            for second in namesakes[place + 1 :]:
                pair = {first.origin.source, second.origin.source}
                if second.times[0] > first.times[-1]:
                    break
                if not pair <= rivals and _clash(first, second):
                    rivals |= pair
    names = []
    members = []
    for name, namesakes in by_name.items():
        sources = [channel.origin.source for channel in namesakes]
        if len(sources) > 1 and (rivals.intersection(sources) or len(set(sources)) < len(sources)):
            names += [f"{stems[source]}:{name}" for source in sources]
            members += [[channel] for channel in namesakes]
            remarks.note(listed(sources), "Series of the same name start with their file's name.")
            continue
        if len(sources) > 1:
            remarks.note(
                listed(sources),
                "Joined series of the same name, which go on from file to file. For one file's "
                f"part, put its name in front: '{stems[sources[0]]}:NAME'.",
            )
        names.append(name)
        members.append(namesakes)
    return SeriesNames(dict(zip(numbered(names), members, strict=True)), stems)


def file_stems(sources: Sequence[str]) -> dict[str, str]:
    """Return the shortest of stem, name and folder with stem that tells each file apart."""
    paths = {source: PurePath(source) for source in sources}
    forms = {
        source: [path.stem, f"{path.parent.name}/{path.stem}", path.name, source]
        for source, path in paths.items()
    }
    counts = Counter(form for own in forms.values() for form in set(own))
    return {
        source: tidy(next((form for form in own if counts[form] == 1), source))
        for source, own in forms.items()
    }


def _clash(first: Channel, second: Channel) -> bool:
    """Tell whether two channels give different accounts of the same period."""
    end = min(first.times[-1], second.times[-1])
    overlap = [
        np.unique(c.times[(c.times >= second.times[0]) & (c.times <= end)]) for c in (first, second)
    ]
    if end == second.times[0] and first.times[0] < end < second.times[-1]:
        return False  # they only touch
    common, ours, theirs = np.intersect1d(first.times, second.times, return_indices=True)
    if len(common) < max(1, min(map(len, overlap)) / 2):
        return True
    try:
        one, other = (
            parse_numbers(c.cells.take(places), c.rows[places], c.origin.notation, "").values
            for c, places in ((first, ours), (second, theirs))
        )
    except InputError:
        return True
    return bool(np.isclose(one, other, rtol=1e-6, equal_nan=True).mean() < 0.95)


def _aliases(channel: Channel, stem: str) -> set[str]:
    parts = (stem, *channel.parts[-_MOST_PARTS:])
    names = {
        ":".join(chosen) for count in range(len(parts)) for chosen in combinations(parts, count + 1)
    }
    names = names - {stem} | {channel.name, f"{stem}:{channel.name}"}
    conversions = [("°F", "°C"), ("K", "°C"), ("%", "ppm"), ("ppb", "ppm"), ("mg/m³", "ppm")]
    full = {channel.name, f"{stem}:{channel.name}"}
    return names | {relabel(name, *units) for name in full for units in conversions}
