"""One list of changes from the views of overlapping windows."""

import pandas as pd

from seqcal.results.changes import merge_changes


def test_a_fall_that_some_windows_cut_in_two_is_not_listed_twice_at_one_time():
    windows = pd.DataFrame({"window": [0, 1, 2], "start": [10.0, 20, 30], "end": [90.0, 100, 110]})
    sightings = pd.DataFrame(
        [
            (0, 60.0, 15.0, 0.0),
            (1, 55.0, 18, 12),
            (1, 60.0, 12, 0),
            (2, 55.0, 15, 10),
            (2, 60.0, 10, 0),
        ],
        columns=["window", "time", "before", "after"],
    )
    sightings = sightings.assign(
        parameter="occupancy[room]",
        probability=[0.99, 0.9, 0.9, 0.9, 0.9],
        earliest=sightings["time"] - 5,
        latest=sightings["time"] + 5,
    )
    changes = merge_changes(sightings, windows)
    assert changes["time"].is_unique
    assert changes[["time", "after"]].to_numpy()[-1].tolist() == [60, 0]
