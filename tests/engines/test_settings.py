"""Under every engine and in every job, a setting changes the result or is refused with a reason."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import pandas as pd
import pytest
from click.testing import CliRunner
from heated import heated_log
from rooms import START, room_log
from watched import NOW, Script, as_lines

import seqcal as sc
from seqcal.app.cli import main
from seqcal.app.watch.feed import Batch

ROOM = '[zones.room]\nvolume = 90\nsensors = { co2 = "co2" }\n'
HEATED = """[ambient]
temperature = { column = "outdoor" }

[zones.room]
volume = 120
sensors = { temperature = "T" }
heat = { column = "heater" }
unlogged_heat = 0
"""
EARLIER, _ = room_log(hours=(-17, -12))
ROOM_LOG, _ = room_log(hours=(7, 12))
HEATED_LOG = heated_log(days=1)
UNTIL = {False: ROOM_LOG.index[-9], True: HEATED_LOG.index[-9]}
COUNTS = pd.DataFrame({"time": [START + pd.Timedelta(hours=10)], "people": [9]})


class Setting(NamedTuple):
    """A setting as arguments in Python, as keys of `[run]`, and as a line of a zone."""

    python: dict | None = None
    run: dict | None = None
    zone: str = ""


def both(**setting):
    return Setting(setting, setting)


def changed(heated):
    """Return a value of each setting that is not its default."""
    quantity = "temperature" if heated else "co2"
    name, prior = ("capacitance", 9e6) if heated else ("leakage", 0.2)
    return {
        "seed": both(seed=1),
        "sampler": both(sampler="laplace:draws=150"),
        "exact sampler": both(sampler="nuts:chains=2:warm_up=60:draws=50:ess=10:r_hat=2"),
        "likelihood": both(likelihood="student-t"),
        "tracking": both(tracking="paper"),
        "horizon": both(horizon=3),
        "windows": Setting({"windows": sc.Sliding(24, 12)}, {"window": 24, "step": 12}),
        "expanding": Setting({"windows": sc.Expanding()}, {"expanding": True}),
        "forgetting": Setting({"tracking": sc.Adaptive(forgetting="1h")}, {"forgetting": "1h"}),
        "memory": Setting({"tracking": sc.Adaptive(memory=False)}),
        "sweeps": Setting({"tracking": sc.Adaptive(sweeps=12)}),
        "priors": Setting({"priors": {f"{name}[room]": sc.LogNormal(prior, 1.05)}}),
        "initial": Setting({}, {}, f"initial = {{ {quantity} = {{ mean = 9, sd = 0.1 }} }}"),
        "counts": Setting({"counts": COUNTS}),
        "until": Setting({"until": UNTIL[heated]}),
        "start": Setting({"start": "an earlier fit"}),
    }


def defaults(engine, job):
    """Return settings that name what the engine does anyway."""
    sampler = "laplace" if engine == "rooms" else "nuts"
    likelihood = "kalman" if engine == "kalman" else "process-noise"
    name = "capacitance[room]" if engine == "kalman" else "leakage[room]"
    (prior,) = (p.prior for p in sc.Network(building(engine)).parameters if p.name == name)
    stated = {"seed": 0, "sampler": sampler, "likelihood": likelihood, "tracking": "adaptive"}
    stated |= {} if "fit" in job else {"horizon": "1h" if job == "watch" else 40}
    python = stated | {"tracking": sc.Adaptive(forgetting="7d"), "priors": {name: prior}}
    return Setting(python, stated | {"forgetting": "7d"})


def write(folder, engine, zone=""):
    log, text = (HEATED_LOG, HEATED) if engine == "kalman" else (ROOM_LOG, ROOM)
    log.to_csv(folder / "log.csv")
    (path := folder / "room.toml").write_text(f'[data]\nfiles = ["log.csv"]\n{text}{zone}\n')
    return path, log


def building(engine):
    with TemporaryDirectory() as folder:
        return sc.load_building(write(Path(folder), engine)[0])


def invoke(*words, **settings):
    flags = [f"--{k}" if value is True else f"--{k}={value}" for k, value in settings.items()]
    done = CliRunner().invoke(main, [*map(str, words), *flags], catch_exceptions=False)
    if done.exit_code:
        raise sc.InputError(done.output)


def fit(path, log, out, **settings):
    return sc.fit(sc.load_building(path), log, **settings)


def run(path, log, out, **settings):
    if "start" in settings:
        settings["start"] = sc.fit(building("rooms"), EARLIER)
    return sc.Estimator(sc.load_building(path), **settings).run(log)


def fit_command(path, log, out, **settings):
    invoke("fit", path, out=out, **settings)
    return sc.LogFit.load(out)


def run_command(path, log, out, **settings):
    invoke("run", path, out=out, **settings)
    return sc.Run.load(out)


def batch(path, log, out, fit=False, **settings):
    with ThreadPoolExecutor(1) as pool:
        (row,) = sc.run_batch(path.parent, out, pool, fit=fit, **settings).to_dict("records")
    if row["status"] != "done":
        raise sc.InputError(row["message"])
    return (sc.LogFit if fit else sc.Run).load(out / "room")


def batch_fit(path, log, out, **settings):
    return batch(path, log, out, fit=True, **settings)


def watch(path, log, out, **settings):
    Script([Batch(NOW, as_lines(log.tz_localize("UTC")))]).play(out, path, settings=settings)
    return sc.Run.load(out)


def compare(path, log, out, engine, sampler=None, **settings):
    """Return the run that the one row scores."""
    runs = []
    original = sc.Estimator.run

    def spy(*arguments, **options):
        runs.append(original(*arguments, **options))
        return runs[-1]

    sampler = sampler or ("laplace" if engine == "rooms" else "nuts")
    with patch.object(sc.Estimator, "run", spy):
        invoke("compare", path, out=out, engine=engine, samplers=sampler, **settings)
    return runs[-1]


IN_PYTHON = {"fit": fit, "run": run}
COMMANDS = {f.__name__: f for f in (fit_command, run_command, batch, batch_fit, watch, compare)}
ONLY_IN = {"counts": "fit", "until": "fit", "start": "run"}

OF_WINDOWS = {"windows", "expanding", "forgetting", "tracking", "memory", "sweeps"}
REFUSED = {
    ("rooms", "fit"): {*OF_WINDOWS, "sampler", "exact sampler", "likelihood", "initial"},
    ("rooms", "run"): {
        "sampler",
        "exact sampler",
        "likelihood",
        "tracking",
        "memory",
        "sweeps",
        "initial",
    },
    ("window", "fit"): {"counts"},
    ("window", "run"): {"start"},
    ("kalman", "fit"): {*OF_WINDOWS, "likelihood", "counts"},
    ("kalman", "run"): {*changed(True), "defaults"},
}


def outcome(engine, job, setting):
    """Return the tables that a job gives."""
    with TemporaryDirectory() as folder:
        (buildings := Path(folder, "buildings")).mkdir()
        path, log = write(buildings, engine, setting.zone)
        settings = setting.python if job in IN_PYTHON else setting.run
        result = (IN_PYTHON | COMMANDS)[job](
            path, log, Path(folder, "out"), engine=engine, **settings
        )
    return [result.parameters, result.tracks, result.forecasts]


@cache
def plain(engine, job):
    return outcome(engine, job, both())


def cases():
    for engine in ("rooms", "window", "kalman"):
        for job in IN_PYTHON | COMMANDS:
            is_slow = job in COMMANDS or engine != "rooms"
            for name, setting in [("defaults", both()), *changed(engine == "kalman").items()]:
                if ONLY_IN.get(name, job) == job and (job in IN_PYTHON or setting.run is not None):
                    yield pytest.param(engine, job, name, marks=[pytest.mark.slow] * is_slow)


@pytest.fixture(autouse=True)
def _no_views(monkeypatch):
    for kind in (sc.Run, sc.LogFit):
        monkeypatch.setattr(kind, "write_views", lambda result, out: SimpleNamespace(rooms=()))


@pytest.mark.parametrize(("engine", "job", "name"), list(cases()))
def test_a_setting_changes_the_result_or_is_refused(engine, job, name):
    setting = defaults(engine, job) if name == "defaults" else changed(engine == "kalman")[name]
    is_endless = (job, name) == ("watch", "expanding")
    if is_endless or name in REFUSED[engine, "fit" if "fit" in job else "run"]:
        reason = rf"The {engine} engine (cannot be used: \w|would leave out \w|cannot start from)"
        reason = "grow without end" if is_endless else reason
        with pytest.raises(sc.InputError, match=reason):
            outcome(engine, job, setting)
        return
    pairs = zip(outcome(engine, job, setting), plain(engine, job), strict=True)
    assert all(ours.equals(theirs) for ours, theirs in pairs) == (name == "defaults")
