"""Parts of a building that share nothing are solved apart."""

import numpy as np
import pytest
from attrs import evolve

import seqcal as sc
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior


def zone(name, **fields):
    return sc.Zone(40, sensors={"co2": f"c{name}", "temperature": f"t{name}"}, **fields)


FLATS = sc.Building(
    zones={name: zone(name) for name in "ABCD"},
    masses={"slab": sc.Mass()},
    ambient=sc.Boundary(420, sc.Column("outdoor")),
    person=sc.Person(5e-6, 80),
    openings=[sc.Opening(ends) for ends in (("Atm", "A"), ("A", "B"), ("B", "Atm"))],
    walls=[sc.Wall(("slab", "C")), sc.Wall(("A", "Atm"))],
    parameters={"same": sc.LogNormal(1e5, 2)},
)
ALIKE = {name: zone(name, capacitance=sc.Shared("same")) for name in "AD"}


def groups(building, exact=True):
    parts = sc.Network(building).parts(exact=exact)
    return sorted("".join(sorted({output.zone for output in part.outputs})) for part in parts)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, ["AB", "Cslab", "D"]),
        ({"exchanges": [sc.Exchange(("B", "D"))]}, ["ABD", "Cslab"]),
        (
            {"exchanges": [sc.Exchange(("Atm", "B")), sc.Exchange(("Atm", "D"))]},
            ["AB", "Cslab", "D"],
        ),
        ({"walls": [*FLATS.walls, sc.Wall(("slab", "D"))]}, ["AB", "CDslab"]),
        ({"zones": {**FLATS.zones, **ALIKE}}, ["ABD", "Cslab"]),
        ({"zones": {**FLATS.zones, "D": sc.Zone(40)}}, ["ABD", "Cslab"]),
        ({"person": sc.Person()}, ["ABCDslab"]),
        ({"ambient": sc.Boundary(sc.Normal(420, 20), 10)}, ["ABCDslab"]),
        ({"ambient": sc.Boundary(420, sc.Column("outdoor", sc.Normal(1, 0.1)))}, ["ABCDslab"]),
    ],
)
def test_only_what_shares_nothing_is_split(change, expected):
    assert groups(evolve(FLATS, **change)) == expected


def test_unrelated_rooms_each_get_their_own_person_and_ambient():
    left_open = evolve(FLATS, person=sc.Person(), ambient=sc.Boundary(sc.Normal(420, 20)))
    assert groups(left_open, exact=False) == ["AB", "Cslab", "D"]
    counted = {**FLATS.zones, "D": zone("D", occupancy=sc.Column("people"))}
    calibrating = evolve(FLATS, zones=counted, person=sc.Person(sc.LogNormal(5e-6, 1.5)))
    assert groups(calibrating, exact=False) == ["ABCDslab"]


@pytest.mark.parametrize("likelihood", [sc.Gaussian(), sc.ProcessNoise()])
def test_the_parts_posteriors_multiply_to_the_whole(likelihood):
    rng, whole = np.random.default_rng(0), sc.Network(FLATS)
    times, inputs = 60.0 * np.arange(8), {"outdoor": rng.normal(10, 2, 8)}
    readings = {None: np.full(8, np.nan)}
    for name in FLATS.zones:
        readings |= {f"c{name}": rng.normal(600, 10, 8), f"t{name}": rng.normal(20, 0.1, 8)}
        readings[f"t{name}"][0] = 20  # where the hidden slab's prior is centred, whole or split

    def posterior(model):
        table = np.column_stack([readings[output.column] for output in model.outputs])
        window = Window(times, table, inputs, np.zeros(len(model.outputs)))
        return WindowPosterior(ParameterSpace(model, likelihood), window)

    joint, parts = posterior(whole), [posterior(part) for part in whole.parts()]
    assert sorted(name for part in parts for name in part.names) == sorted(joint.names)
    for theta in joint.scatter(rng, 3):
        value = dict(zip(joint.names, theta, strict=True))
        apart = sum(part.log_density(np.array([value[n] for n in part.names])) for part in parts)
        assert apart == pytest.approx(joint.log_density(theta), rel=1e-10)
