"""List each change once, although several overlapping windows have seen it."""

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

LISTED = 0.5  # probability


def merge_changes(sightings: pd.DataFrame, windows: pd.DataFrame) -> pd.DataFrame:
    """Group sightings of one parameter whose times overlap.

    A change's probability is the mean over the windows that had readings on both sides of it, the
    ones that did not see it included. A window counts for more when the change is near its middle.
    """
    merged = []
    for _, seen in sightings.groupby("parameter", sort=False):
        groups: list[list[Any]] = []
        # Sightings at one time stay together, or two groups could be listed at that time.
        for _, rows in groupby(sorted(seen.itertuples(), key=_moment), _moment):
            together = list(rows)
            if groups and _same(groups[-1], together):
                groups[-1] += together
            else:
                groups.append(together)
        merged += [_summarise(group, windows) for group in groups]
    table = pd.DataFrame(merged, columns=sightings.columns).drop(columns="window")
    table = table.astype(sightings.dtypes.drop("window").to_dict())
    return table[table["probability"] >= LISTED].sort_values(
        "time", kind="stable", ignore_index=True
    )


def _rose(row: Any) -> bool:
    return bool(row.after > row.before)


def _moment(row: Any) -> tuple[Any, bool]:
    return row.time, _rose(row)


def _same(group: list[Any], later: list[Any]) -> bool:
    return (
        {row.window for row in group}.isdisjoint(row.window for row in later)
        and _rose(later[0]) == _rose(group[0])
        and min(row.earliest for row in later) <= max(row.latest for row in group)
    )


def _summarise(group: list[Any], windows: pd.DataFrame) -> dict[str, Any]:
    time = group[len(group) // 2].time
    near = windows.iloc[
        windows["end"].searchsorted(group[0].time) : windows["start"].searchsorted(
            group[-1].time, "right"
        )
    ]
    place = np.clip(((time - near["start"]) / (near["end"] - near["start"])).to_numpy(float), 0, 1)
    weight = dict(zip(near["window"], place * (1 - place) + 1e-6, strict=True))
    best = max(group, key=lambda row: weight[row.window] * row.probability)
    probability = sum(weight[row.window] * row.probability for row in group) / sum(weight.values())
    return {**best._asdict(), "probability": probability}
