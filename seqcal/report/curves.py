"""The windows' fits and forecasts for the page, thinned to a fixed amount of data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqcal.plots.timeline import Timeline
from seqcal.report.packing import PackedArray
from seqcal.results.run import Run
from seqcal.util.arrays import Floats, Ints

_BUDGET = 600_000  # numbers
_POINTS, _FEWER_POINTS = (240, 120), (40, 12)  # in a window, and in its forecast
_BANDS = ["mean", "lower", "upper"]


def spread(count: int, most: int) -> Ints:
    """Choose at most `most` positions evenly, always with the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, max(most, 1))).round().astype(int))


def curves(run: Run, timeline: Timeline, wanted: Sequence[int]) -> dict[str, Any]:
    """Choose windows, among them the positions `wanted`, and arrange their states.

    `values` is (kept windows, outputs, 4, points): mean, lower, upper and reading. A window's
    `times` count from its end, so the forecast is where they are positive.
    """
    inside = run.reconstructions
    ahead = run.forecasts
    count = len(timeline.end)
    last = inside[inside["window"] == timeline.numbers[-1]]
    outputs = last[["zone", "quantity"]].drop_duplicates()
    lengths = np.array([t["window"].value_counts().max() for t in (inside, ahead)]) // len(outputs)
    points = np.minimum(lengths, _POINTS)
    if 4 * count * len(outputs) * points.sum() > _BUDGET:
        points = np.minimum(lengths, _FEWER_POINTS)
    kept = spread(count, _BUDGET // int(4 * len(outputs) * points.sum()))
    kept = np.union1d(kept, np.array(wanted, dtype=int))

    values = np.full((len(kept), len(outputs), 4, points.sum()), np.nan)
    fits = _Rows(inside, outputs, timeline)
    forecasts = _Rows(ahead, outputs, timeline)
    logged, readings = fits.grid(slice(None), inside["observed"].to_numpy()[None])
    times = []
    for k, position in enumerate(kept):
        parts = [rows.window(timeline.numbers[position]) for rows in (fits, forecasts)]
        chosen = [spread(len(t), most) for (t, _), most in zip(parts, points, strict=True)]
        at = np.concatenate([t[some] for (t, _), some in zip(parts, chosen, strict=True)])
        bands = [band[..., some] for (_, band), some in zip(parts, chosen, strict=True)]
        values[k, :, :3, : len(at)] = np.concatenate(bands, axis=-1)
        # A forecast's even steps need not fall on readings, so each takes the nearest.
        nearest = np.searchsorted((logged[1:] + logged[:-1]) / 2, at)
        close = np.abs(logged[nearest] - at) <= timeline.step / 2
        values[k, :, 3, : len(at)] = np.where(close, readings[:, 0, nearest], np.nan)
        times.append(np.round(at - timeline.end[position], 6))
    return {
        "outputs": outputs.to_numpy().tolist(),
        "kept": kept,
        "fewerPoints": bool((points < lengths).any()),
        "times": times,
        "values": PackedArray(values),
    }


class _Rows:
    """A table of states, indexed once so that a window is quick to take out."""

    def __init__(self, table: pd.DataFrame, outputs: pd.DataFrame, timeline: Timeline) -> None:
        zone, zones = pd.factorize(table["zone"])
        quantity, quantities = pd.factorize(table["quantity"])
        place = np.zeros((len(zones), len(quantities)), dtype=int)
        pairs = (
            zones.get_indexer(pd.Index(outputs["zone"])),
            quantities.get_indexer(pd.Index(outputs["quantity"])),
        )
        place[pairs] = np.arange(len(outputs))
        self._output = place[zone, quantity]
        self._count = len(outputs)
        self._seconds = timeline.seconds(table["time"])
        self._bands = [table[column].to_numpy() for column in _BANDS]
        numbers = table["window"].to_numpy()
        self._order = np.argsort(numbers, kind="stable")
        self._numbers = numbers[self._order]

    def grid(self, rows: Ints | slice, columns: Floats) -> tuple[Floats, Floats]:
        """Return the times of some rows, and their columns as (outputs, columns, times)."""
        step, times = pd.factorize(self._seconds[rows], sort=True)
        grid = np.full((self._count, len(columns), len(times)), np.nan)
        grid[self._output[rows], :, step] = columns.T
        return np.asarray(times), grid

    def window(self, number: int) -> tuple[Floats, Floats]:
        rows = self._order[slice(*np.searchsorted(self._numbers, [number, number + 1]))]
        return self.grid(rows, np.array([band[rows] for band in self._bands]))
