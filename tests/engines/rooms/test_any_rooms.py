"""Whatever ordinary rooms are described and however their log fails, every window has an answer."""

import numpy as np
import pandas as pd
import pytest
from rooms import daily, room_log

import seqcal
from seqcal import Boundary, Column, Exchange, LogNormal, Normal, Opening, Wall, Zone


def random_rooms(rng):
    def either(*options):
        return options[rng.integers(len(options))]

    names = ["a", "b"][: rng.integers(1, 3)]
    zones = {
        name: Zone(
            90,
            sensors={"co2": either(f"c{name}", [f"c{name}", f"twin{name}"])}
            | either({}, {"temperature": f"t{name}"}),
            occupancy=either(None, None, 0, 3, Column("people")),
            seats=either(None, 8),
            leakage=either(None, None, 0.02),
            offset=either({}, {"co2": 20}, {"co2": Normal(0, 30)}),
            noise=either({}, {"co2": 6}),
            evidence=either({}, {"window": "contact"}, {"motion": "contact"}),
            heat=either((), (), Column("fan", Normal(1, 1))),
        )
        for name in names
    }
    flow = either(Column("fan", 1e-3), Column("fan", LogNormal(1e-3, 2)))
    links = either(
        {},
        {"exchanges": [Exchange(("Atm", "a"), flow)]},
        {"openings": [Opening(("Atm", "a"), flow), Opening(("a", "Atm"))]},
        {"exchanges": [Exchange(("Atm", "a")), *(Exchange(("a", name)) for name in names[1:])]},
        {"walls": [Wall(("a", "Atm"))]},
    )
    co2 = either(None, None, 420, Normal(420, 20), Column("outdoor"))
    return seqcal.Building(zones=zones, ambient=Boundary(co2, either(None, None, 12)), **links)


def random_log(rng):
    step = int(rng.choice([1, 5, 30]))
    readings, truth = room_log(daily((6.3, 11, 4)), hours=(6, 6 + step), step=step)
    co2 = readings["co2"]
    log = pd.DataFrame({"ca": co2, "cb": co2 - 15, "twina": co2 + 40, "twinb": co2 + 9})
    log = log.assign(people=truth["people"], fan=30.0, outdoor=421.0, contact=truth["people"] > 0)
    log = log.assign(ta=20 + rng.normal(0, 0.05, len(log)), tb=21.0).astype(float)
    for column in rng.choice(["ca", "cb", "ta", "twina", "contact"], 2):
        first, last = np.sort(rng.choice([0, 3, 20, 35, 61], 2))
        log.loc[log.index[first:last], column] = rng.choice([np.nan, log[column].max()])
    return log


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_every_window_has_an_answer(seed, tmp_path):
    rng = np.random.default_rng(seed)
    building, log = random_rooms(rng), random_log(rng)
    options = {"sampler": "laplace", "windows": seqcal.Sliding(20, 20), "horizon": 3}
    whole = seqcal.Estimator(building, **options).run(log)
    assert whole.about["filtered"] == list(building.zones)
    assert np.isfinite(whole.estimates[["mean", "lower", "upper"]]).all(axis=None)
    assert not whole.estimates.duplicated(["window", "parameter"]).any()
    assert (whole.tracks["occupancy_lower"].dropna() >= 0).all()
    assert "Who was where" in whole.summary()

    first = seqcal.Estimator(building, **options)
    first.update(log[:45])
    first.save(tmp_path / "state.npz")
    (last,) = first.restore(tmp_path / "state.npz").update(log[45:])
    expected = whole.estimates.query("window == 2")["mean"]
    np.testing.assert_allclose(last.parameters["mean"], expected, rtol=1e-6, atol=1e-9)
