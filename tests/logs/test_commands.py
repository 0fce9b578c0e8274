import re
import subprocess
import sys
import tomllib

import attrs
import click
import pytest
from click.testing import CliRunner

from seqcal.app.cli.logs import init, read
from seqcal.app.cli.options import log_options
from seqcal.app.target import load_target
from seqcal.logs import ReadOptions, read_log
from seqcal.util.errors import InputError


def run(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def test_read_prints_the_table_and_reports_apart(save):
    path = save("Time;Temp (°F);=A1\n03/04/2024 09:00;68;-1,5\n03/04/2024 09:05;;2\n")
    result = run(read, path, "--dayfirst", "--timezone", "America/St_Johns")
    assert result.stdout == (
        "time,Temp (°C),'=A1\n2024-04-03T09:00:00-02:30,20,-1.5\n2024-04-03T09:05:00-02:30,,2\n"
    )
    assert "Converted 'Temp (°F)' from °F to °C" in result.stderr


def test_a_column_answers_to_its_header_and_to_the_name_that_read_prints(save):
    path = save('time,"Temp, (*F)",temp_f,=A1\n0,68,68,20\n')
    names = ["Temp, (*F)", "Temp, (°C)", "temp_f", "temp_°C", "=A1", "'=A1"]
    assert run(read, path).stdout.startswith('time,"Temp, (°C)",temp_°C,\'=A1\n')
    assert read_log(path, columns=names).table.iloc[0].to_dict() == dict.fromkeys(names, 20)


def test_every_setting_has_a_flag_that_overrides_the_building_file():
    @click.command()
    @log_options
    def command(reading):
        return ReadOptions(dayfirst=True, sheet="a", units={"a": "F"}).overridden(reading)

    assert {flag.name for flag in command.params} == set(attrs.fields_dict(ReadOptions))
    options = command.main(["--monthfirst", "--unit", "x=y=K"], standalone_mode=False)
    assert options == ReadOptions(dayfirst=False, sheet="a", units={"a": "F", "x=y": "K"})
    assert command.main([], standalone_mode=False).dayfirst is True


def test_the_commands_load_without_pandas():
    code = "import sys, seqcal.app.cli; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("header", "row", "zones"),
    [
        ("co2_est,dew_point,co2,temp", "700,5,500,21", {"room": ["co2", "temp"]}),
        ("CO2 raw,CO2 corrected", "500,500", {"room": ["CO2 corrected"]}),
        ("ambient_temp,co2", "21,500", {"room": ["co2", "ambient_temp"]}),
        ("ambient_temp,co2,temp", "5,500,21", {"room": ["co2", "temp"]}),
        ("co2_ppm,temp_c", "500,21", {"room": ["co2_ppm", "temp_c"]}),
        ("co2,temp_c,temp_f", "500,20,68", {"room": ["co2", "temp_c"]}),
        ("co2,temp,supply_temp,temp_setpoint", "500,21,18,22", {"room": ["co2", "temp"]}),
        ("co2_C,T_C,co2_F", "500,21,500", {"C": ["co2_C", "T_C"], "F": ["co2_F"]}),
        (
            "hallCO2,Hall Temp,Lab (ppm)",
            "500,21,600",
            {"hall": ["hallCO2", "Hall Temp"], "Lab": ["Lab (ppm)"]},
        ),
        ('"Büro ""1"" \\ co2"', "500", {"Büro_1": ['Büro "1" \\ co2']}),
    ],
)
def test_init_finds_the_rooms(save, header, row, zones):
    building = tomllib.loads(run(init, save(f"time,{header}\n0,{row}\n")).stdout)
    assert {name: list(z["sensors"].values()) for name, z in building["zones"].items()} == zones
    assert all(zone["volume"] == 0 for zone in building["zones"].values())


def test_init_keeps_files_and_answers_and_finds_the_outdoors(save):
    rows = "03/04/2024 09:00,{0},70\n03/04/2024 09:05,{0},71\n"
    paths = [
        save("time,co2,temp\n" + rows.format(500), "hall.csv"),
        save("time,co2,temp\n" + rows.format(600), "lab.csv"),
        save("time,Temp °C,damper\n" + rows.format(5), "outdoor.csv"),
    ]
    text = run(init, *paths, "--dayfirst", "--unit", "temp=F").stdout
    building = tomllib.loads(text)
    assert building["ambient"] == {"temperature": {"column": "Temp °C"}}
    assert building["zones"]["lab"]["sensors"] == {"co2": "lab:co2", "temperature": "lab:temp"}
    data = building["data"]
    log = read_log(data.pop("files"), ReadOptions(**data), columns=["lab:co2"])
    assert log.table["lab:co2"].tolist() == [600, 600]
    for hint in ("seats", "heat", "[[exchanges]]", "between", "airflow"):
        text = text.replace(f"# {hint}", hint)
    assert tomllib.loads(text)["exchanges"][0]["airflow"]["column"] == "damper"


def test_the_starter_file_loads_once_filled_in_and_so_do_its_hints(save):
    rows = "".join(f"{60 * n},{500 + n},21,5,40,10\n" for n in range(5))
    text = run(init, save("time,co2,temp,outdoor_temp,damper,radiator\n" + rows)).stdout
    with pytest.raises(InputError, match="volume"):
        load_target(str(save(text, "building.toml")))
    text = text.replace("volume = 0", "volume = 50")
    hinted = re.sub(r"(?m)^# (seats|heat|co2|\[\[|between|airflow)", r"\1", text)
    for content, width in ((text, 3), (hinted, 5)):
        job = load_target(str(save(content, "building.toml")))
        assert job.readings.shape == (5, width)


def test_init_says_when_there_is_no_room_to_find(save):
    path = save("time,s1\n0,500\n")
    with pytest.raises(InputError, match='--unit "s1=ppm"'):
        run(init, path)
    assert 'co2 = "s1"' in run(init, path, "--unit", "s1=ppm").stdout
