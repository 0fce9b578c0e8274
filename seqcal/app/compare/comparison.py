"""The same readings through several samplers."""

import io
import json
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from attrs import evolve, fields, frozen

from seqcal.app.compare.scores import (
    MEASURES,
    SamplerRun,
    SamplerTask,
    Truth,
    agreement,
    explain,
    run_sampler,
)
from seqcal.app.estimator import Estimator
from seqcal.app.executors import as_finished
from seqcal.app.settings import describe
from seqcal.building.scenario import Scenario
from seqcal.building.spec import Building
from seqcal.core.model import ForwardModel
from seqcal.core.sampler import Sampler, check_sampler_name, sampler_name
from seqcal.engines.window.settings import Adaptive
from seqcal.logs.rows import Readings
from seqcal.results.tables import FORECAST_ERROR
from seqcal.util import plugins
from seqcal.util.errors import InputError
from seqcal.util.files import claimed, replacing
from seqcal.util.text import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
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
    """How each sampler did.

    Attributes
    ----------
    table
        One row a sampler, indexed by name. That of one which could not run has only `failure`.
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
        for column in ("sampler", "failure"):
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


def _named(samplers: Samplers | None) -> dict[str, str | Sampler]:
    installed = plugins.names("sampler")
    if not isinstance(samplers, Mapping):
        listed = [samplers] if isinstance(samplers, str | Sampler) else samplers
        listed = installed if listed is None else list(listed)
        names = [s if isinstance(s, str) else sampler_name(s) for s in listed]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(
                f"sampler '{name}' is listed twice; list it once, or in Python label each in a dict"
            )
        samplers = dict(zip(names, listed, strict=True))
    if not samplers:
        raise InputError(f"no sampler to compare; choose from {', '.join(installed)}")
    for sampler in samplers.values():
        if isinstance(sampler, str):
            check_sampler_name(sampler)
    return {str(name): sampler for name, sampler in samplers.items()}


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
    readings: Readings,
    samplers: Samplers | None = None,
    *,
    truth: Scenario | Truth | None = None,
    executor: Executor | None = None,
    about: Mapping[str, Any] | None = None,
    on_sampler: Callable[[str], None] | None = None,
) -> Comparison:
    """Run a log through several samplers. One that fails is named, and the others go on.

    Parameters
    ----------
    estimator
        Gives every setting but the sampler. A building or a model gets the default settings.
    readings
        As for `Estimator.run`.
    samplers
        Installed names or instances, or a dict of them by label. By default, every installed one.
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
    named = _named(samplers)
    about = dict(about or {})
    estimator = estimator if isinstance(estimator, Estimator) else Estimator(estimator)
    settings = {
        f.name: getattr(estimator, f.name)
        for f in fields(Estimator)
        if f.init and f.name != "sampler"
    }
    if isinstance(estimator.tracking, Adaptive):  # every sampler must be given the same posterior
        settings["tracking"] = evolve(estimator.tracking, switching=False)
    notes = list(about.get("notes", ()))
    if isinstance(truth, Scenario):
        about["simulated"] = True
        notes = [*notes, truth.note]
        truth = truth.true_values
    tasks = [SamplerTask(settings, sampler, readings) for sampler in named.values()]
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
    table = table.reindex(columns=list(dict.fromkeys([*MEASURES, "failure", *table.columns])))
    shares, verdicts = agreement({name: runs[name] for name in names if name in runs})
    table = table.astype(MEASURES).assign(agreement=pd.Series(shares, dtype=float))
    if (table["failure"] != "").all():
        reasons = table.reset_index().groupby("failure", sort=False)["sampler"].agg(", ".join)
        raise InputError("; ".join(f"{who} could not run: {why}" for why, who in reasons.items()))
    notes += _notes(table, truth is not None, executor is not None) + verdicts
    record = {
        "seqcal": version("seqcal"),
        "simulated": False,
        **about,
        "notes": list(dict.fromkeys(filter(None, notes))),
        "samplers": named,
        "settings": settings,
    }
    return Comparison(table, describe(record))
