"""List each change once, although several overlapping windows have seen it."""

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
        seen = seen.sort_values("time", kind="stable")
        groups: list[list[Any]] = []
        for row in seen.itertuples():
            if groups and _same(groups[-1], row):
                groups[-1].append(row)
            else:
                groups.append([row])
        merged += [_summarise(group, windows) for group in groups]
    table = pd.DataFrame(merged, columns=sightings.columns).drop(columns="window")
    table = table.astype(sightings.dtypes.drop("window").to_dict())
    # Windows that cut one fall into two steps can leave two groups at one time.
    likeliest = table.sort_values("probability", kind="stable")
    table = likeliest.drop_duplicates(["parameter", "time"], keep="last").sort_index()
    return table[table["probability"] >= LISTED].sort_values(
        "time", kind="stable", ignore_index=True
    )


def _same(group: list[Any], row: Any) -> bool:
    return (
        all(other.window != row.window for other in group)
        and (row.after > row.before) == (group[0].after > group[0].before)
        and row.earliest <= max(other.latest for other in group)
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
