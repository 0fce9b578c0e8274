"""A room's CO2 sensors, screened and joined into one series of readings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from seqcal.building.defaults import OUTDOOR_CO2, SCREENING
from seqcal.building.mass_balance import pressure_ratio
from seqcal.building.spec import Building
from seqcal.core.priors import Prior, at_least
from seqcal.core.screening import ScreenedSensor, screen_log, sensor_offset
from seqcal.core.series import RowGrid, TimeSeries
from seqcal.engines.rooms.copula import even_shares
from seqcal.engines.rooms.features import BEND_TO_NOISE
from seqcal.util.arrays import Floats
from seqcal.util.times import MINUTE

FEWEST_READINGS = 4
_LONG_STEP = 15 * MINUTE
_LOWEST = 0.02  # the quantile that stands for the lowest readings
_THIN_AIR = 0.9  # of the pressure at sea level, below which compensation shows in the readings
_CANDIDATES = 256
_LEAST_NOISE = 0.3  # ppm, from rounding
_NOISE_ERROR = 0.15  # of the logarithm, as the air itself bends too
_NEAR_OUTDOOR = 40.0  # ppm


class Offset(NamedTuple):
    """How much higher a further sensor reads than its zone's first, in ppm."""

    column: str
    mean: float
    sd: float


class Sensed(NamedTuple):
    """A zone's usable readings, as its first sensor would give them.

    Attributes
    ----------
    clipped
        1 at the sensor's ceiling, -1 at its floor, and otherwise 0.
    screened, offsets
        What was found of each sensor. Those series are at the times of the whole log.
    """

    times: Floats
    values: Floats
    clipped: Floats
    screened: Mapping[str, ScreenedSensor]
    offsets: list[Offset]

    def between(self, start: float, end: float) -> slice:
        return slice(*np.searchsorted(self.times, [start, end]))

    def noise(self, prior: Prior, shares: Floats) -> Floats:
        """Return quantiles of the readings' noise, from their second differences and a prior."""
        bends = np.abs(np.diff(self.values[self.clipped == 0], 2))
        candidates = at_least(prior, 0.0).quantile(even_shares(_CANDIDATES))
        weights = np.ones(_CANDIDATES)
        if len(bends):
            seen = max(BEND_TO_NOISE * float(np.median(bends)), _LEAST_NOISE)
            error = np.hypot(_NOISE_ERROR, 1.5 / np.sqrt(len(bends)))
            weights = (1 + (np.log(candidates / seen) / error) ** 2 / 20) ** -10.5  # Student's t
        return np.interp(shares, (np.cumsum(weights) - weights / 2) / weights.sum(), candidates)

    @property
    def are_means(self) -> bool:
        """Whether the readings look like means over long steps. A sensor gives whole ppm."""
        is_sparse = np.median(np.diff(self.times)) >= _LONG_STEP
        values = next(iter(self.screened.values())).values
        return bool(is_sparse and np.mean(values[np.isfinite(values)] % 1 != 0) > 0.5)


def sense(times: Floats, columns: Mapping[str, Floats]) -> Sensed | None:
    """Screen a zone's sensors, level them with the first, and average. None if all are blank."""
    screened = {
        column: screen_log(times, values, SCREENING["co2"])
        for column, values in columns.items()
        if not np.isnan(values).all()
    }
    if not screened:
        return None
    values = np.array([each.values for each in screened.values()])
    clipped = np.array(
        [1.0 * (s.values == s.ceiling) - (s.values == s.floor) for s in screened.values()]
    )
    offsets = []
    if len(screened) > 1:
        # Sensors that are read in turn are compared at the same moments.
        reach = RowGrid.of(times).step
        exact = [
            TimeSeries.of(times, x).near(times, reach) for x in np.where(clipped, np.nan, values)
        ]
        offsets = [
            Offset(c, *sensor_offset(exact[i], exact[0])) for i, c in enumerate(screened) if i
        ]
        values[1:] -= [[offset.mean] for offset in offsets]
    # Exact readings are averaged. Only where there is none does a bound count.
    is_exact = np.isfinite(values) & (clipped == 0)
    counts = np.where(is_exact.any(axis=0), is_exact, np.isfinite(values))
    if (read := counts.any(axis=0)).sum() < FEWEST_READINGS:
        return None
    fused, bounds = (np.mean(x[:, read], axis=0, where=counts[:, read]) for x in (values, clipped))
    return Sensed(times[read], fused, bounds, screened, offsets)


def thinning_of(building: Building, sensed: Sensed) -> float:
    """Return the share of the true ppm that a sensor reads at the building's altitude.

    Unless it is stated, a sensor compensates only if it reads outdoor air as at sea level.
    """
    ratio = pressure_ratio(building.altitude)
    compensated = building.compensated
    if compensated is None:
        lowest = float(np.quantile(sensed.values, _LOWEST))
        compensated = ratio < _THIN_AIR and abs(lowest - OUTDOOR_CO2) < _NEAR_OUTDOOR
    return 1.0 if compensated else ratio
