"""What is published and stored, also across a kill. No broker is needed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from watched import NOW, ROOM, Killed, Script, as_lines, in_batches, simulated

import seqcal
from seqcal.app.watch import states, store
from seqcal.app.watch.feed import Batch

LOG = simulated((6, 7.95))  # of an empty room, which is quickly estimated
BATCHES = in_batches(as_lines(LOG), 5)  # so that some end in the middle of a row
QUICK = {"settings": {"window": 8, "step": 4}}
TWO_ROOMS = "".join(f'[zones.{n}]\nvolume = 90\nsensors = {{ co2 = "{n}" }}\n' for n in "ab")


def estimator():
    return seqcal.Estimator(seqcal.load_building("office.toml"), windows=seqcal.Sliding(8, 4))


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("whole"))
        Path("office.toml").write_text(ROOM)
        return Script(BATCHES).play(**QUICK).states, folder / "out"


def stored(out, name):
    return Path(out, name).read_text()


def test_the_states_are_the_rows_of_a_run(uninterrupted):
    published, out = uninterrupted
    expected = estimator().run(LOG).tracks
    pd.testing.assert_frame_equal(seqcal.Run.load(out).tracks, expected, rtol=1e-7)
    table = pd.DataFrame(published)
    assert pd.to_datetime(table.pop("time")).tolist() == expected.pop("time").tolist()
    found = table[expected.columns].astype(expected.dtypes)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)
    assert seqcal.read_log(out / "received.csv").table.to_dict() == LOG.to_dict()
    assert published[-1]["forecast"][-1]["time"] == "2026-03-02T08:55:00+00:00"


@pytest.mark.parametrize("cut", [1, 7])
def test_a_kill_loses_nothing_and_repeats_nothing(uninterrupted, cut):
    before = Script(BATCHES[:cut], killed=True).play(**QUICK)
    with Path("out/journal.jsonl").open("a") as journal:
        journal.write('{"now":1,"mess')
    after = Script(BATCHES[cut - 1 :]).play(**QUICK)  # the last batch was not acknowledged
    published, out = uninterrupted
    assert before.states + after.states == published
    assert (after.counts["accepted"], after.counts["repeated"]) == (LOG.size, 5)
    for name in ("tracks.csv", "received.csv", "estimates.csv"):
        assert stored("out", name) == stored(out, name)


def failing_at(row):
    """Return options with an engine whose numbers fail in the window that ends there."""

    class Failing(type(seqcal.get_engine("rooms"))):
        def update(self, state, readings, rng):
            if readings.times[-1] == LOG.index[row].timestamp():
                raise np.linalg.LinAlgError("Singular matrix")
            return super().update(state, readings, rng)

    return {"settings": QUICK["settings"] | {"engine": Failing()}}


def test_a_window_that_fails_is_passed_over_also_after_a_kill(caplog):
    before = Script(BATCHES[:6], killed=True).play(**failing_at(11))
    published = before.states + Script(BATCHES[6:]).play(**failing_at(11)).states
    failed = {(s["time"], s["available"]) for s in published if s["doubts"] == [states.FAILED]}
    assert failed == {(LOG.index[11].isoformat(), False)}
    assert published[-1]["time"] == LOG.index[-1].isoformat()
    assert "Singular matrix" in caplog.text
    assert "Traceback" in caplog.text


def test_a_first_window_that_fails_stops_the_service():
    with pytest.raises(np.linalg.LinAlgError):
        Script(BATCHES).play(**failing_at(7))


def test_states_that_were_not_received_are_sent_after_a_kill(uninterrupted):
    cut_off = Script(BATCHES[:6], killed=True)
    cut_off.idle = False
    cut_off.play(most_bytes=1, **QUICK)  # which makes it write a checkpoint at every step
    assert Script(BATCHES[6:]).play(**QUICK).states == uninterrupted[0]


def test_full_files_move_aside_even_if_a_kill_comes_between(uninterrupted, monkeypatch):
    def rename_and_die(source, target):
        source.replace(target)
        raise Killed

    limit = {"most_bytes": 8000, **QUICK}
    with monkeypatch.context() as patch:
        patch.setattr(store, "rename", rename_and_die)
        before = Script(BATCHES).play(**limit)
    assert not Path("out/estimates.csv").exists()
    after = Script(BATCHES).play(**limit)
    assert before.states + after.states == uninterrupted[0]
    assert stored("out", "tracks.csv") == stored(uninterrupted[1], "tracks.csv")
    kept = [pd.read_csv(f"{folder}/windows.csv")["window"] for folder in ("out/older", "out")]
    windows = pd.concat(kept).tolist()
    assert windows == list(range(5 - len(windows), 5))
    assert 0 < len(windows) < 5


def test_a_sensor_that_falls_silent_makes_its_room_unavailable():
    waiting = [Batch(NOW + 60 * minutes) for minutes in (14, 16, 60)]
    *_, last, silent = Script([*BATCHES[:4], *waiting]).play(**QUICK).states
    assert (last["available"], last["presence"]) == (True, False)
    assert silent.keys() == last.keys()
    assert (silent["available"], silent["occupancy"], silent["presence"]) == (False, None, None)


def test_a_room_answers_for_itself_alone():
    class FailsInB(type(seqcal.get_engine("rooms"))):
        def update(self, state, readings, rng):
            state, result = super().update(state, readings, rng)
            failure = [seqcal.Diagnostic("not converged", "No.")] * (
                "b" in state.model.building.zones
            )
            return state, evolve(result, diagnostics=failure)

    settings = QUICK["settings"] | {"engine": FailsInB()}
    Path("office.toml").write_text(TWO_ROOMS)
    log = pd.DataFrame({"a": LOG["co2"][:16], "b": LOG["co2"][:10]})
    table = pd.DataFrame(Script([Batch(NOW, as_lines(log))]).play(settings=settings).states)
    a, b = (table[table["zone"] == zone] for zone in "ab")
    assert a["trusted"].all()
    doubts = b["doubts"].tolist()
    assert doubts[:12] == [["The estimate did not converge."]] * 12
    assert doubts[12][0] == "The estimate did not converge."  # by now the count is vague too
    assert doubts[13:] == [[states.SILENT]] * 3
    assert b["occupancy"][-3:].isna().all()
    assert not b["trusted"].any()


@pytest.mark.slow
def test_the_countdown_foresees_when_the_threshold_is_passed():
    log = simulated((5, 10))
    options = {"settings": {"window": 36, "step": 2}, "threshold": 1000}
    table = pd.DataFrame(Script([Batch(NOW, as_lines(log))]).play(**options).states)
    table = table.set_index(pd.to_datetime(table["time"]))
    passed = log.index[log["co2"] > 1000][0]
    ahead = table.loc[passed - pd.Timedelta("20min") :].iloc[0]
    assert ahead["presence"]
    assert ahead["minutes_to_threshold_earliest"] <= 20
    assert ahead["minutes_to_threshold"] == pytest.approx(20, abs=12)
    assert table["minutes_to_threshold"].iloc[-1] == 0
    assert table["minutes_to_threshold"][:30].isna().all()


def test_another_building_is_refused_until_it_starts_afresh():
    Script(BATCHES[:1]).play()
    received = stored("out", "received.csv")
    Path("office.toml").write_text(ROOM.replace("90", "80"))
    with pytest.raises(seqcal.InputError, match=r"volume is 80.*--afresh"):
        Script([]).play()
    with pytest.raises(seqcal.InputError, match="which `watch` wrote"):
        estimator().run(LOG, "out", resume=True)
    assert Script([]).play(afresh=True).counts["accepted"] == 0
    assert stored("out/previous", "received.csv") == received


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("journal.jsonl", "{}\n", "journal.jsonl is damaged"),
        ("journal.jsonl", '{"format": 9, "checkpoint": 1}\n', "upgrade seqcal"),
        ("received.csv", "", "received.csv was changed"),
    ],
)
def test_a_damaged_folder_is_refused(name, text, cause):
    Script(BATCHES[:1]).play()
    Path("out", name).write_text(text)
    with pytest.raises(seqcal.InputError, match=cause):
        Script([]).play()
