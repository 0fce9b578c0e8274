import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from rooms import daily, room_log

import seqcal
from seqcal.app.cli import main

LESSONS = daily((9, 12, 12), (13, 15, 12))
AIR = {"stuffy": 0.6, "fresh": 5.0}
SHEET = [["room", "file", "volume", "seats"], *([n, f"logs/{n}.csv", 120.5, 15] for n in AIR)]


def log(air, first_day=0, days=2):
    hours = (24 * first_day, 24 * (first_day + days) - 0.2)
    return room_log(LESSONS, air, volume=120, hours=hours, step=10)[0]


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    for name, air in AIR.items():
        log(air).to_csv(tmp_path / "logs" / f"{name}.csv")
    return tmp_path


def survey(folder, sheet, name="rooms.csv", **options):
    """Survey a spreadsheet. Return the table by room, and what was done for each."""
    if sheet is not None:
        (folder / name).write_bytes(sheet if isinstance(sheet, bytes) else sheet.encode())
    actions = {}

    def note(row, _):
        actions[row["room"]] = row.get("action")

    with ThreadPoolExecutor(1) as executor:
        table = seqcal.survey(name, "out", executor, on_room=note, **options)
    return table.set_index("room"), actions


def command(*arguments):
    return CliRunner().invoke(main, arguments)


def test_rooms_are_ranked_with_the_figures_of_their_own_folders(folder):
    table, _ = survey(folder, text([SHEET[0], *SHEET[:0:-1]]))
    assert table["verdict"].to_dict() == {"stuffy": "fails", "fresh": "meets"}
    assert list(table.index) == list(pd.read_csv("out/survey.csv")["room"]) == list(AIR)
    for name, row in table.iterrows():
        assert row["air_changes_lower"] < AIR[name] < row["air_changes_upper"]
        own = seqcal.LogFit.load(f"out/{row['folder']}").answers()["rooms"][name]
        assert row["co2_peak"] == own["co2_peak"] == pytest.approx(log(AIR[name])["co2"].max())
        assert row["air_changes"] == pytest.approx(own["in_use"]["air_changes"]["median"], 1e-3)
    assert table["severity"].iloc[0] > 1 > table["severity"].iloc[1]
    assert (
        f"{table['extra_air_changes'].iloc[0]:g} more" in (folder / "out/report.html").read_text()
    )


def workbook(rows):
    book = openpyxl.Workbook()
    book.active.append(["Nothing here"])
    sheet = book.create_sheet("Rooms")
    for row in rows:
        sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


HEADED = [
    ["Survey of spring"],
    [],
    [" Room", "File", "Volume (m³)", "Seats", "Notes"],
    *SHEET[1:],
    [],
]
SAVED = {
    "European": text(SHEET, ";").replace(".5", ",5").replace("\n", "\r\n").encode("utf-8-sig"),
    "Windows": text(HEADED).replace("/", "\\").encode("cp1252"),
    "tabs": text(HEADED, "\t").encode("utf-16"),
    "units and empty rows": (text(SHEET).replace(".5", ".5 m3") + ",,,\n").encode(),
    "workbook": workbook(HEADED),
}


def test_a_spreadsheet_means_the_same_however_it_was_saved(folder):
    plain, _ = survey(folder, text(SHEET))
    for form, data in SAVED.items():
        table, actions = survey(folder, data)
        assert set(actions.values()) == {"unchanged"}, form
        pd.testing.assert_frame_equal(table, plain)
    assert "'Notes'" in table.attrs["notes"][0]


def test_only_what_changed_is_fitted_again(folder):
    survey(folder, text(SHEET))
    _, actions = survey(folder, text(SHEET).replace("120.5", "130", 1))
    assert actions == {"stuffy": "restarted", "fresh": "unchanged"}
    table, actions = survey(folder, None, standard="700ppm")
    assert set(actions.values()) == {"restarted"}
    assert set(table["verdict"]) == {"fails"}


def test_each_bad_row_names_its_cause_and_costs_no_other(folder):
    (folder / "logs/empty.csv").write_text("")
    good = "logs/fresh.csv"
    rows = {
        "no such file": "lost,logs/lost.csv,100,,,",
        "empty": "blank,logs/empty.csv,100,,,",
        "needs a `volume`": f"unsized,{good},,,,",
        "thousands or decimals": f'hall,{good},"1,200",,,',
        "must be a number": f"vague,{good},about 100,,,",
        "Did you mean 'classroom'": f"typo,{good},100,clasroom,,",
        "no readings from": f"late,{good},100,,2027-01-01,",
        "no figure": f"ward,{good},100,ward,,ashrae62.1",
        "beyond the last column": f"long,{good},100,,,,x",
    }
    lines = ["room,file,volume,use,from,standard", *rows.values(), f"=1+1/<b>,{good},100,,,"]
    table, _ = survey(folder, "\n".join(lines))
    assert list(table["verdict"]) == ["meets", *[""] * len(rows)]
    for number, (cause, problem) in enumerate(zip(rows, table["problem"][1:], strict=True), 2):
        assert problem.startswith(f"Row {number}: ")
        assert cause in problem
    assert pd.read_csv("out/survey.csv")["room"][0] == "'=1+1/<b>"
    assert "<b>" not in (folder / "out/report.html").read_text()
    assert (folder / "out" / table["folder"].iloc[0] / "report.html").exists()


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        ("name,path\na,b\n", "headers `room` and `file`"),
        ("room,file,volume\n", "lists no rooms"),
        ("room,file,volume,seat\na,b,1,1\n", "Did you mean 'seats'"),
        ("room,file,volume (ft³)\na,b,1\n", "must be in m3"),
    ],
)
def test_a_mistake_of_the_whole_sheet_is_one_error(folder, sheet, cause):
    with pytest.raises(seqcal.InputError, match=cause):
        survey(folder, sheet)


def test_a_users_files_are_not_replaced(folder):
    (folder / "out").mkdir()
    (folder / "out/survey.csv").write_text(text(SHEET))
    with pytest.raises(seqcal.InputError, match="another --out"):
        survey(folder, None, "out/survey.csv")
    assert (folder / "out/survey.csv").read_text() == text(SHEET)


def test_a_logger_that_moved_is_judged_over_each_stay(folder):
    pd.concat([log(0.6), log(5.0, first_day=2)]).to_csv("moved.csv")
    sheet = "room;file;area;height;from;until\nA;moved.csv;40;3;;04.03.2026\n"
    table, _ = survey(folder, sheet + "B;moved.csv;40;3;3/4/2026 00:00;\n")
    assert table["verdict"].to_dict() == {"A": "fails", "B": "meets"}
    assert table.loc["A", "until"] < "2026-03-04" < table.loc["B", "from"]
    assert not "".join(table["doubts"])


def test_init_drafts_the_sheet_whatever_else_is_in_the_folder(folder):
    both = log(0.6).add_prefix("kitchen ").join(log(5.0).add_prefix("office "))
    both.assign(temperature=3000.0 + np.arange(len(both))).to_csv("logs/floor.csv")
    (folder / "logs/notes.txt").write_text("Ask the caretaker for the key.\n")
    done = command("init", "logs")
    assert "notes.txt" in done.stderr
    draft = pd.read_csv(io.StringIO(done.stdout))
    table, _ = survey(folder, draft.assign(volume=120).to_csv(index=False))
    failing = {name: verdict == "fails" for name, verdict in table["verdict"].items()}
    assert failing == {"kitchen": True, "stuffy": True, "office": False, "fresh": False}


def test_the_files_of_a_logger_that_moved_can_be_a_room_each(folder):
    log(5.0, first_day=7).to_csv("logs/fresh.csv")
    starter = command("init", "logs/stuffy.csv", "logs/fresh.csv", "--many-rooms").stdout
    (folder / "both.toml").write_text(starter.replace("volume = 0", "volume = 120"))
    assert command("fit", "both.toml").exit_code == 0
    answers = seqcal.LogFit.load("seqcal-out").answers()
    verdicts = {name: room["verdict"]["result"] for name, room in answers["rooms"].items()}
    assert verdicts == {"stuffy": "fails", "fresh": "meets"}
    assert not [each for each in answers["doubts"] if each["could_change"] == "verdict"]


@pytest.mark.parametrize("targets", [["logs"], ["logs/stuffy.csv", "logs/fresh.csv"]])
def test_fit_takes_several_logs_of_one_room_but_not_of_two(targets):
    refused = command("fit", *targets, "--volume", "120")
    assert refused.exit_code == 2
    assert "survey" in refused.stderr
    log(0.6, first_day=2).to_csv("logs/fresh.csv")
    assert (
        command("fit", *targets, "--area", "40", "--height", "3", "--from", "2026-03-03").exit_code
        == 0
    )
    (room,) = seqcal.LogFit.load("seqcal-out").answers()["rooms"].values()
    assert room["logged_hours"] == pytest.approx(72, abs=0.5)


def test_a_batch_of_fits_has_the_same_columns(folder):
    table, _ = survey(folder, text(SHEET))
    (folder / "logs/stuffy.toml").write_text(
        '[data]\nfiles = ["stuffy.csv"]\n[zones.stuffy]\nvolume = 120.5\nseats = 15\n'
        'sensors = { co2 = "co2" }\n'
    )
    with ThreadPoolExecutor(1) as executor:
        summary = seqcal.run_batch("logs", "batch", executor, fit=True).set_index("room")
    shared = table.drop(columns="folder")[:1]
    pd.testing.assert_frame_equal(summary[shared.columns], shared)
