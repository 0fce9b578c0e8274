"""The bands for new readings hold the readings that stand beside them."""

import numpy as np
import pytest
from buildings import room, room_log

from seqcal import Sliding


@pytest.mark.slow
@pytest.mark.parametrize("offset", [60.0, -35.0])
def test_a_known_offset_moves_neither_bands_nor_readings(estimator, tracking, offset):
    log = room_log(80).iloc[:40]  # before the occupancy changes
    settings = {"tracking": tracking, "windows": Sliding(30, 30), "horizon": 10}
    # Stated too, since an ordinary room would otherwise learn its offset.
    plain = estimator(room(offset={"co2": 0.0}), **settings).run(log)
    shifted = estimator(room(offset={"co2": offset}), **settings).run(
        log.assign(co2=log["co2"] + offset)
    )
    inside, ahead = shifted.reconstructions, shifted.forecasts
    # Of 30 readings at 95%, fewer than 25 are held once in 300 times.
    assert inside["observed"].between(inside["reading_lower"], inside["reading_upper"]).sum() >= 25
    later = log["co2"].iloc[30:].to_numpy()
    assert ((ahead["reading_lower"] <= later) & (later <= ahead["reading_upper"])).sum() >= 8
    for column in ("reading_lower", "reading_upper"):
        np.testing.assert_allclose(inside[column], plain.reconstructions[column], atol=5)
