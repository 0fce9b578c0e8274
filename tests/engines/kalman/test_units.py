"""Powers and flows follow the units in their headers, unless a gain is given."""

import pandas as pd
import pytest
from heated import heated_room

import seqcal as sc
from seqcal.app.target import load_target
from seqcal.core.intake import Intake

POWERS = {"P (W)": 1, "P (kW)": 1e3, "P [KW]": 1e3, "P_kw": 1e3, "P (Btu/h)": 0.293071, "P": 1}
FLOWS = {
    "Fan (m³/h)": 1 / 3600,
    "fan_m3h": 1 / 3600,
    "Fan [m3/s]": 1,
    "Fan (L/s)": 1e-3,
    "Fan l/min": 1e-3 / 60,
    "Fan (CFM)": 4.719474e-4,
}


def table(header):
    return pd.DataFrame({"time": [0, 60, 120], "T": 20.0, "outdoor": 5.0, header: 0.5})


def read(building, source, column, **options):
    intake = Intake(sc.Network(building))
    rows = intake.read(source, **options)
    return rows.values[-1, intake.columns.index(column)] / 0.5, rows.warnings + list(
        intake.rules.doubts
    )


@pytest.mark.parametrize(("header", "factor"), [*POWERS.items(), *FLOWS.items()])
def test_by_every_way_in(header, factor, tmp_path):
    building = heated_room(heat=sc.Column(header))
    if header in FLOWS:
        building = heated_room(heat=(), leakage=sc.Column(header))
    table(header).to_csv(path := tmp_path / "log.csv", index=False)
    kinds = {header: "flow" if header in FLOWS else "power"}
    sources = [table(header), path, sc.read_log(path).table]
    for source in (*sources, sc.read_log(path, quantities=kinds).table):
        assert read(building, source, header) == (pytest.approx(factor, rel=1e-6), [])
    assert read(building, table(header)[:1], header, live=True)[0] == pytest.approx(factor, 1e-6)


@pytest.mark.parametrize("gain", [1, 1.0, 500, sc.LogNormal(900, 2)])
def test_a_gain_takes_the_numbers_as_logged(gain):
    building = heated_room(heat=sc.Column("P (kW)", gain))
    assert read(building, table("P (kW)"), "P (kW)") == (1, [])


@pytest.mark.parametrize("header", ["Heater 2 kW", "Heater (north)", "kwargs", "Heater W"])
def test_what_only_looks_like_a_unit_changes_nothing(header):
    assert read(heated_room(heat=sc.Column(header)), table(header), header) == (1, [])


@pytest.mark.parametrize("header", ["Meter (kWh)", "Valve (%)", "Sun (kW/m²)", "Fan (L/s)"])
def test_a_unit_that_is_no_power_is_pointed_out(header):
    factor, (warning,) = read(heated_room(heat=sc.Column(header)), table(header), header)
    assert factor == 1
    assert "give it a `gain`" in warning


def test_a_column_with_a_gain_in_one_place_needs_one_in_all():
    building = heated_room(heat=[sc.Column("P (kW)"), sc.Column("P (kW)", 0.2)])
    with pytest.raises(sc.InputError, match="1000 converts kW"):
        sc.Estimator(building).run(table("P (kW)"))


@pytest.mark.parametrize(
    ("heading", "column", "setting", "factor"),
    [
        ("time,T,P\ns,°C,kW", "P", "", 1e3),
        ("time,T,P (kW)", "P (kW)", "", 1e3),
        ("time,T,P", "P", 'units = { P = "kW" }', 1e3),
        ("time,T,P (kW)", "P (kW)", 'units = { "P (kW)" = "none" }', 1),
    ],
)
def test_a_building_file_converts_once(heading, column, setting, factor, tmp_path):
    rows = "".join(f"{60 * k},20,0.5\n" for k in range(5))
    (tmp_path / "log.csv").write_text(f"{heading}\n{rows}", encoding="utf-8")
    text = (
        f'[data]\nfiles = ["log.csv"]\n{setting}\n[zones.room]\nvolume = 50\n'
        f'sensors = {{ temperature = "T" }}\nheat = {{ column = "{column}" }}'
    )
    (tmp_path / "b.toml").write_text(text, encoding="utf-8")
    job = load_target(str(tmp_path / "b.toml"))
    assert read(job.building, job.readings, column)[0] == pytest.approx(factor)
