"""Which engine `auto` chooses, and what the result then says of its method."""

import json

import numpy as np
import pandas as pd
import pytest
from attrs import frozen
from click.testing import CliRunner
from heated import heated_log, heated_room
from rooms import one_room, room_log

import seqcal as sc
from seqcal.app.cli import main

LOG, _ = room_log(hours=(7, 11))


def fit(building=None, log=LOG, **settings):
    return sc.fit(building or one_room(), log, **settings)


def run(building=None, log=LOG, **settings):
    return sc.Estimator(building or one_room(), **settings).run(log)


@pytest.fixture(params=[fit, run])
def job(request):
    return request.param


def engines(result):
    return [method.engine for method in result.methods]


@frozen
class Wrapped(sc.Sampler):
    exact = False

    def sample(self, problem, rng, carry):
        return sc.get_sampler("laplace").sample(problem, rng, carry)


USUAL_NOISE = {"noise_co2[room]": sc.LogNormal(5, 2.5, 0.5)}


@pytest.mark.parametrize(
    "settings",
    [
        {"engine": "auto"},
        {"engine": "rooms"},
        {"likelihood": "process-noise"},
        {"priors": USUAL_NOISE},
        {"sampler": "laplace"},
    ],
    ids=str,
)
def test_naming_what_runs_anyway_changes_nothing(job, settings):
    result = job(**settings)
    assert engines(result) == ["rooms"]
    pd.testing.assert_frame_equal(result.tracks, job().tracks, check_exact=True)


def test_a_model_is_as_good_as_its_building(job):
    pd.testing.assert_frame_equal(job(sc.Network(one_room())).tracks, job().tracks)


def test_a_prior_is_the_same_beside_the_building_as_in_it(job):
    prior = sc.LogNormal(30, 1.1)
    beside = job(priors={"noise_co2[room]": prior})
    assert engines(beside) == ["rooms"]
    pd.testing.assert_frame_equal(beside.tracks, job(one_room(noise={"co2": prior})).tracks)
    noise = beside.parameters.set_index("parameter").loc["noise_co2[room]"]
    assert 18 < noise["mean"] < 36  # the readings have a noise of 6
    bounds = noise[["prior_lower", "prior_upper"]].tolist()
    assert bounds == pytest.approx(30 * 1.1 ** np.array([-1.96, 1.96]), rel=1e-3)


def test_the_record_names_what_ran_and_the_priors_that_it_had(job):
    result = job()
    (method,) = result.about["methods"]
    assert (method["zones"], method["engine"]) == (["room"], "rooms")
    assert method["why"] == "These are ordinary rooms with CO2 sensors."
    assert (result.about["sampler"], result.about["exact"]) == (None, False)
    assert "ProcessNoise" not in json.dumps(result.about)
    assert "rooms engine" in " ".join(result.summary().split())
    noise = result.parameters.set_index("parameter").loc["noise_co2[room]"]
    assert noise[["prior_lower", "prior_upper"]].tolist() == pytest.approx([0.91, 30.2], rel=0.02)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"likelihood": "student-t"}, "no use for this `likelihood`"),
        ({"tracking": "paper"}, "no use for this `tracking`"),
        ({"tracking": sc.Adaptive(sweeps=20)}, "no use for this `sweeps`"),
        ({"building": one_room(initial={"co2": sc.Normal(900, 1)})}, "the `initial` of room"),
        ({"sampler": Wrapped()}, "the sampler Wrapped"),
        ({"sampler": "ekf"}, "ekf is a filter"),
    ],
)
def test_what_only_the_window_engine_has_chooses_it_and_says_so(job, settings, reason):
    (method,) = job(**{"sampler": "laplace", **settings}).methods
    assert method.engine == "window"
    assert reason in method.why


def test_a_run_that_names_its_default_sampler_is_the_same_and_says_that_it_did_not_run():
    result = run(sampler="nuts")
    pd.testing.assert_frame_equal(result.tracks, run().tracks, check_exact=True)
    assert result.about["sampler"] is None
    assert "need no sampler, so nuts did not run" in " ".join(result.summary().split())


def test_a_run_with_an_exact_sampler_is_drawn_by_it():
    draws = []
    estimator = sc.Estimator(one_room(), sampler="nuts:chains=3")
    (method,) = estimator.run(LOG, on_window=lambda e: draws.append(e.draws)).methods
    assert (method.engine, method.sampler, method.exact) == ("window", "nuts", True)
    assert "the sampler nuts" in method.why
    assert len(draws[0]["leakage[room]"]) == 3


def test_a_fit_of_a_room_is_drawn_by_the_exact_sampler_that_is_named():
    result = fit(sampler="ram:steps=300:chains=3")
    assert (engines(result), result.about["sampler"]) == (["window"], "ram")
    assert len(result.draws["leakage[room]"]) == 3


class Tank(sc.LinearModel):
    parameters = (
        sc.Parameter("inflow", sc.Normal(0, 0.05), jumps=sc.Jumps(every=7200)),
        sc.Parameter("first", sc.Normal(20, 5)),
    )
    outputs = (sc.Output("tank", "level", "level", 0.3, "L", initial="first"),)

    def coefficients(self, values, inputs):
        return [[0.0]], np.asarray(values["inflow"])[..., None]


@pytest.mark.slow
def test_a_fit_keeps_a_model_s_jumps():
    times = 60.0 * np.arange(60)
    level = 20 + 0.01 * np.minimum(times, 2700) - 0.02 * np.maximum(times - 2700, 0)
    log = pd.DataFrame(
        {"time": times, "level": level + np.random.default_rng(0).normal(0, 0.3, 60)}
    )
    result = fit(Tank(), log, sampler="laplace:draws=100", windows=sc.Sliding(30, 30))
    assert engines(result) == ["window"]
    assert "inflow may jump" in result.methods[0].why
    inflow = result.parameters.set_index("parameter").loc["inflow"]
    assert inflow["mean"] == pytest.approx(-0.02, abs=0.003)


@pytest.mark.slow  # it compiles the Kalman filter
def test_heat_alone_goes_to_the_kalman_engine_in_a_fit_only():
    log = heated_log(days=1)
    assert engines(fit(heated_room(), log, sampler="laplace")) == ["kalman"]
    assert engines(run(heated_room(), log, sampler="laplace")) == ["window"]


def test_each_separate_part_of_a_run_has_its_own_engine():
    zones = {
        "plain": sc.Zone(90, sensors={"co2": "a"}),
        "described": sc.Zone(90, sensors={"co2": "b"}, occupancy=sc.Normal(3, 3, 0, 12)),
    }
    log = pd.DataFrame({"a": LOG["co2"], "b": LOG["co2"]})
    methods = run(sc.Building(zones=zones), log, sampler="laplace").methods
    assert {m.zones: m.engine for m in methods} == {
        ("plain",): "rooms",
        ("described",): "window",
    }


def command(tmp_path, name, settings, *flags):
    LOG.to_csv(tmp_path / "log.csv")
    zone = '[zones.room]\nvolume = 90\nsensors = { co2 = "co2" }'
    (tmp_path / "room.toml").write_text(f'[data]\nfiles = ["log.csv"]\n[run]\n{settings}\n{zone}')
    words = [name, tmp_path / "room.toml", "--out", tmp_path / "out", *flags]
    return CliRunner().invoke(main, list(map(str, words)))


def test_a_fit_takes_the_sampler_and_the_likelihood_of_its_file(tmp_path):
    done = command(tmp_path, "fit", 'sampler = "laplace:draws=150"\nlikelihood = "student-t"')
    assert done.exit_code == 0, done.output
    engine = sc.LogFit.load(tmp_path / "out").about["settings"]["engines"]["window"]
    assert (engine["sampler"]["draws"], engine["likelihood"]["type"]) == (150, "StudentT")


def test_a_fit_says_that_it_has_no_use_for_the_windows_of_its_file(tmp_path):
    done = command(tmp_path, "fit", "window = 12")
    assert "no use for window under [run]" in " ".join(done.output.split())
    assert engines(sc.LogFit.load(tmp_path / "out")) == ["rooms"]


def test_forgetting_under_paper_tracking_is_refused(tmp_path):
    done = command(tmp_path, "run", 'tracking = "paper"\nforgetting = "2d"')
    assert done.exit_code == 2
    assert "`forgetting` has no effect under paper tracking" in done.output


def test_a_scenario_is_averaged_if_asked_and_has_no_file_to_read(tmp_path):
    words = ["run", "eight-zone-wide", "--sampler=ekf", "--step=10000", f"--out={tmp_path}"]
    done = CliRunner().invoke(main, [*words, "--interval=2min"])
    assert done.exit_code == 0, done.output
    times = sc.Run.load(tmp_path).reconstructions["time"].unique()
    assert set(np.diff(times)) == {120}
    refused = CliRunner().invoke(main, [*words, "--dayfirst"])
    assert "no file to read with dayfirst" in refused.output


def test_a_comparison_scores_the_default_method():
    table = sc.compare(
        sc.Estimator(one_room(), horizon=3), LOG, ["laplace"], engine=["auto", "window"]
    ).table
    assert table["engine"].to_dict() == {"auto/laplace": "rooms", "window/laplace": "window"}
    assert table["forecast_nrmse_co2"].notna().all()
