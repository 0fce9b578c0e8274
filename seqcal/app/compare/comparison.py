"""The same readings through several samplers or engines."""

import io
import json
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from attrs import evolve, frozen

from seqcal.app.compare.scores import (
    MEASURES,
    SamplerRun,
    SamplerTask,
    Truth,
    agreement,
    explain,
    run_sampler,
)
from seqcal.app.estimator import Estimator, arguments_of
from seqcal.app.executors import as_finished
from seqcal.app.settings import AUTO, describe
from seqcal.building.scenario import Scenario
from seqcal.building.spec import Building
from seqcal.core.intake import Source
from seqcal.core.model import ForwardModel
from seqcal.core.sampler import Sampler, sampler_name
from seqcal.engines.base import Engine, engine_name
from seqcal.engines.window.tracking import Adaptive
from seqcal.results.tables import FORECAST_ERROR
from seqcal.util import plugins
from seqcal.util.errors import InputError
from seqcal.util.files import claimed, replacing
from seqcal.util.text import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
_SAMPLED = "window"  # the engine that gives every sampler the same posterior
TABLE = "comparison.csv"
PICTURE = "comparison.png"
RECORD = "comparison.json"
_HEADINGS = {
    "seconds": ("s/window", ".3g"),
    "ess_per_second": ("ESS/s", ",.0f"),
    "max_r_hat": ("R-hat", ".3f"),
    "parameter_error": ("error", ".3f"),
    "coverage": ("coverage", ".0%"),
    "agreement": ("agreement", ".0%"),
    "forecast_nrmse_co2": ("CO2 %", ".2f"),
    "forecast_nrmse_temperature": ("temp. %", ".2f"),
}


@frozen(eq=False, repr=False)
class Comparison:
    """How each sampler or engine did.

    Attributes
    ----------
    table
        One row a sampler or engine, indexed by label. One that could not run has only `failure`.
    about
        The settings, whether the readings are simulated, and notes on how to read the table.
    """

    table: pd.DataFrame
    about: Mapping[str, Any]

    def summary(self) -> str:
        """Return the table and its notes as plain text."""
        ran = self.table[self.table["failure"] == ""]
        shown = {"converged": [f"{a}/{b}" for a, b in ran[["converged", "windows"]].to_numpy()]}
        headings = dict(_HEADINGS)
        for column in ran.filter(regex=f"^{FORECAST_ERROR}").columns:
            headings.setdefault(column, (f"{column.removeprefix(FORECAST_ERROR)} %", ".2f"))
        for column, (heading, form) in headings.items():
            shown[heading] = ["-" if pd.isna(x) else format(x, form) for x in ran[column]]
        failed = self.table["failure"].drop(ran.index)
        simulated = " (simulated data)" if self.about["simulated"] else ""
        title = f"{self.about['name']}{simulated}".strip()
        lines = [title, pd.DataFrame(shown, list(ran.index)).to_string(), ""]
        lines += [f"{name} could not run: {reason}" for name, reason in failed.items()]
        return "\n".join([*lines, *self.about["notes"]]).strip("\n")

    def figure(self) -> "Figure":
        """Draw one panel for each measure."""
        from seqcal.report.plots.comparison import comparison_figure

        return comparison_figure(self.table, self.about)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write comparison.csv, comparison.png and comparison.json into a folder."""
        table = self.table.reset_index().assign(simulated=self.about["simulated"])
        for column in ("sampler", "failure", "engine"):
            table[column] = table[column].map(as_text)
        picture = io.BytesIO()
        self.figure().savefig(picture, format="png", dpi=120)
        contents = {
            TABLE: table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode(),
            PICTURE: picture.getvalue(),
            RECORD: json.dumps({"format": FORMAT, **self.about}, indent=1).encode(),
        }
        with claimed(out := Path(path)):
            for name, content in contents.items():
                with replacing(out / name) as file:
                    file.write(content)

    def __repr__(self) -> str:
        return self.summary()


Samplers = Sequence[str | Sampler] | Mapping[str, str | Sampler]
Engines = str | Engine | Sequence[str | Engine] | Mapping[str, str | Engine]


def _labelled(kind: str, given: Any, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """Label some samplers or engines by their names, unless they have labels already."""
    if not isinstance(given, Mapping):
        items = [given] if isinstance(given, str | Sampler | Engine) else list(given)
        names = [item if isinstance(item, str) else name_of(item) for item in items]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(
                f"{kind} '{name}' is listed twice; list it once, or in Python label each in a dict"
            )
        given = dict(zip(names, items, strict=True))
    if not given:
        raise InputError(f"no {kind} to compare; choose from {', '.join(plugins.names(kind))}")
    for item in given.values():
        if isinstance(item, str) and (kind, item) != ("engine", AUTO):
            plugins.check_name(kind, item)
    return {str(label): item for label, item in given.items()}


def contestants(
    estimator: Estimator, samplers: Samplers | None, engine: Engines | None
) -> dict[str, dict[str, Any]]:
    """Return, by its label, how each row of a comparison changes the estimator's arguments."""
    if engine is None:
        engine = _SAMPLED if estimator.engine == AUTO else estimator.engine
    engines = _labelled("engine", engine, engine_name)
    if samplers is None and list(engines.values()) == [_SAMPLED]:
        samplers = plugins.names("sampler")
    if samplers is None:
        return {label: {"engine": each, "sampler": None} for label, each in engines.items()}
    return {
        f"{prefix}/{label}" if len(engines) > 1 else label: {"engine": each, "sampler": sampler}
        for prefix, each in engines.items()
        for label, sampler in _labelled("sampler", samplers, sampler_name).items()
    }


def _arguments(estimator: Estimator, changes: Mapping[str, Any]) -> dict[str, Any]:
    arguments = arguments_of(estimator) | dict(changes)
    if changes["engine"] == _SAMPLED and isinstance(estimator.tracking, Adaptive):
        # So chosen, it leaves out with a note what only another engine could use.
        arguments |= {"engine": AUTO, "tracking": evolve(estimator.tracking, switching=False)}
    return arguments


def _notes(table: pd.DataFrame, scored: bool, parallel: bool) -> list[str]:
    ran = table[table["failure"] == ""]
    notes = ["Columns in % are the forecasts' nRMSE. Times leave out compilation."]
    if parallel:
        notes.append("The samplers ran side by side and shared cores, so their times are rough.")
    if scored:
        notes.append("Error is the RMS miss in prior standard deviations; coverage should be 95%.")
    else:
        notes.append("The truth is not known, so parameter error and coverage are left empty.")
    if approximate := list(ran.index[~ran["exact"]]):
        notes.append(
            f"Approximate: {', '.join(approximate)}. Their ESS and R-hat describe the draws, not "
            "how close these come to the posterior."
        )
    if unfinished := list(ran.index[ran["converged"] < ran["windows"]]):
        notes.append(
            f"Not converged in some windows, so not to be relied on: {', '.join(unfinished)}."
        )
    return notes


def compare(
    estimator: Estimator | Building | ForwardModel,
    readings: Source,
    samplers: Samplers | None = None,
    *,
    engine: Engines | None = None,
    truth: Scenario | Truth | None = None,
    executor: Executor | None = None,
    about: Mapping[str, Any] | None = None,
    on_sampler: Callable[[str], None] | None = None,
) -> Comparison:
    """Run a log through several samplers or engines. One that fails is named, and the others go on.

    Parameters
    ----------
    estimator
        Gives every setting but the sampler. A building or a model gets the default settings.
    readings
        As for `Estimator.run`.
    samplers
        Installed names or instances, or a dict of them by label. By default, every installed one
        for the `window` engine alone, and otherwise each engine's own.
    engine
        One or several, given likewise; "auto" is the default method of `run`. By default the
        estimator's, if it names one, and else "window".
    truth
        The scenario that simulated the readings, or a function from a window's end to the true
        values by name. It scores the results; no sampler sees it.
    executor
        Runs the samplers side by side. Their times then share cores.
    about
        Notes to keep, as for `Estimator.run`.
    on_sampler
        Called with each sampler's name once it is done.
    """
    about = dict(about or {})
    estimator = estimator if isinstance(estimator, Estimator) else Estimator(estimator)
    named = contestants(estimator, samplers, engine)
    settings = {k: v for k, v in arguments_of(estimator).items() if k not in ("engine", "sampler")}
    notes = list(about.get("notes", ()))
    if isinstance(truth, Scenario):
        about["simulated"] = True
        notes = [*notes, truth.note]
        truth = truth.true_values
    tasks = [SamplerTask(_arguments(estimator, changes), readings) for changes in named.values()]
    ends = (
        enumerate(map(run_sampler, tasks))
        if executor is None
        else (
            (end.index, end.result() if end.error is None else explain(end.error))
            for end in as_finished(executor, run_sampler, tasks)
        )
    )
    names = list(named)
    rows = dict[str, dict[str, Any]]()
    runs = dict[str, SamplerRun]()
    for index, outcome in ends:
        if isinstance(outcome, str):
            rows[names[index]] = {"failure": outcome}
        else:
            rows[names[index]] = {**outcome.measures(estimator, truth), "failure": ""}
            runs[names[index]] = outcome
            notes += outcome.about["notes"]
            about.setdefault("name", outcome.about["name"])
        if on_sampler is not None:
            on_sampler(names[index])

    table = pd.DataFrame([rows[name] for name in names], pd.Index(names, name="sampler"))
    # A model with other quantities than a building's has further errors.
    table = table.reindex(
        columns=list(dict.fromkeys([*MEASURES, "failure", "engine", *table.columns]))
    )
    shares, verdicts = agreement({name: runs[name] for name in names if name in runs})
    table = table.astype(MEASURES)
    table["engine"] = table["engine"].astype(object).fillna("")
    table["agreement"] = pd.Series(shares, dtype=float)
    if (table["failure"] != "").all():
        reasons = table.reset_index().groupby("failure", sort=False)["sampler"].agg(", ".join)
        raise InputError("; ".join(f"{who} could not run: {why}" for why, who in reasons.items()))
    notes += _notes(table, truth is not None, executor is not None) + verdicts
    record = {
        "seqcal": version("seqcal"),
        "simulated": False,
        **about,
        "notes": list(dict.fromkeys(filter(None, notes))),
        "samplers": {label: changes["sampler"] for label, changes in named.items()},
        "methods": {label: run.about["methods"] for label, run in runs.items()},
        "settings": settings | {"start": estimator.start is not None},
    }
    return Comparison(table, describe(record))
