"""The output folder."""

import csv
import json

import pytest
from buildings import room, room_log

import seqcal as sc
from seqcal.util.files import claimed

LOG = room_log(12)
NAMES = [
    "=cmd|' /C calc'!A0",
    "'=x",
    "NA",
    "1",
    'a,"b"',
    "two\nlines",
    "old\rmac",
    " Büro ",
    "type",
]


@pytest.mark.parametrize("name", NAMES)
def test_names_survive_and_stay_text(estimator, same, tmp_path, name):
    run = estimator(room(name)).run(LOG)
    run.save(tmp_path)
    loaded = sc.Run.load(tmp_path)
    same(loaded, run, rtol=1e-7)
    assert loaded.about == {"format": 1, **run.about}
    assert set(loaded.forecasts["zone"]) == {name}
    with (tmp_path / "rooms.csv").open(newline="", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert row["zone"] == (f"'{name}" if "=" in name else name)


def test_a_row_cut_inside_its_quotes_is_not_read(estimator, tmp_path):
    estimator(room("two\nlines")).run(LOG, tmp_path)
    with (tmp_path / "rooms.csv").open("a") as file:
        file.write('1,1020,"two\nli')
    assert sc.Run.load(tmp_path).rooms["window"].tolist() == [0]


def test_the_promised_columns_come_first(estimator, tmp_path):
    estimator(seed=7).run(LOG, tmp_path)
    for name, header in {
        "estimates": "window,start,end,parameter,unit,mean,sd,lower,upper,ess,r_hat,",
        "forecasts": "window,time,zone,quantity,mean,lower,upper,",
        "windows": "window,start,end,converged,seconds,",
    }.items():
        assert (tmp_path / f"{name}.csv").read_text(encoding="utf-8").startswith(header)
    record = json.loads((tmp_path / "run.json").read_bytes())
    assert (record["format"], record["seqcal"], record["seed"]) == (1, sc.__version__, 7)
    assert record["settings"]["windows"] == {"type": "Sliding", "size": 12, "step": 6}


def test_a_new_run_sets_the_old_one_aside(estimator, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for seed in range(3):
        estimator(seed=seed).run(LOG, tmp_path)
    seeds = [sc.Run.load(tmp_path / name).about["seed"] for name in ("previous", "previous-2", ".")]
    assert seeds == [0, 1, 2]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(estimator, tmp_path):
    with claimed(tmp_path), pytest.raises(sc.InputError, match="another run is writing"):
        estimator().run(LOG, tmp_path)


def test_a_callbacks_own_error_is_not_blamed_on_the_folder(estimator, tmp_path):
    def send(estimate):
        raise ConnectionError("the dashboard is down")

    with pytest.raises(ConnectionError):
        estimator().run(LOG, tmp_path, on_window=send)
    assert len(sc.Run.load(tmp_path).windows) == 1


def test_what_is_no_output_folder_is_named(estimator, tmp_path):
    with pytest.raises(sc.InputError, match="not a seqcal output folder"):
        sc.Run.load(tmp_path)
    estimator().run(LOG, tmp_path)
    (tmp_path / "estimates.csv").write_text("window;start\n0;0\n")
    with pytest.raises(sc.InputError, match=r"estimates\.csv is not as seqcal wrote it"):
        sc.Run.load(tmp_path)
