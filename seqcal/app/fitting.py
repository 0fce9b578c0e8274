"""`fit`: a whole log at once, with hindsight."""

import math
import os
import time
from collections import ChainMap
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict

from seqcal.app.counts import read_counts
from seqcal.app.fit_parts import FitPart, air_part, heat_part, model_part
from seqcal.app.intake import Intake
from seqcal.app.settings import describe
from seqcal.building.network import Network
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import Building
from seqcal.building.standards import with_standard
from seqcal.core.linear_model import LinearModel
from seqcal.core.model import ForwardModel
from seqcal.core.sampler import Sampler, get_sampler, sampler_name
from seqcal.core.series import RowGrid
from seqcal.engines.kalman.heat import MOST_NODES
from seqcal.engines.switching.evidence import SpotCounts
from seqcal.engines.switching.heat import LaterUse, is_described
from seqcal.engines.switching.memory import History
from seqcal.engines.switching.model import LogRows, SwitchingModel, TooFewReadings
from seqcal.engines.switching.smoother import Progress, Smoother
from seqcal.engines.switching.tables import tracks_table
from seqcal.engines.switching.tuning import Tuning
from seqcal.engines.window.settings import Adaptive
from seqcal.logs.rows import Readings
from seqcal.results.draws import pack_draws
from seqcal.results.log_fit import LogFit
from seqcal.results.tables import joined, make_table
from seqcal.util.clock import Clock, time_text
from seqcal.util.errors import InputError
from seqcal.util.files import claimed
from seqcal.util.threads import single_threaded_blas


def fit(
    building: Building | LinearModel,
    readings: Readings,
    out: str | os.PathLike[str] | None = None,
    *,
    counts: Readings | None = None,
    until: str | float | datetime | None = None,
    sampler: str | Sampler | None = None,
    seed: int = 0,
    on_progress: Progress | None = None,
    about: Mapping[str, Any] | None = None,
    standard: str | None = None,
) -> LogFit:
    """Estimate each room's occupancy and ventilation, and the heat balance, from a finished log.

    Parameters
    ----------
    building
        Or a linear model of your own, which is fitted under the `Kalman` likelihood.
    readings
        A table with a `time` column or index, or a log file.
    out
        A folder to save the result in.
    counts
        Spot counts, with `time`, `people` and, for several rooms, `zone`. They set the scale.
    until
        Fit the readings before this time, and forecast the rest from the inputs alone.
    sampler
        Draws the parameters; the hidden tracks and states are summed out for it. By default
        "laplace" for people and air, and "nuts" for heat unless the model is large.
    seed
        One seed gives one result, whatever the number of threads.
    on_progress
        Called with what is being done, and the share of the work that is finished.
    about
        Notes to keep in `LogFit.about`. With `simulated: True`, summaries and reports say so.
    standard
        What the rooms are judged against, such as "bb101" or "1000ppm"; by default "en16798-ii".
    """
    about = with_standard(about or {}, standard)
    if out is not None:
        with claimed(Path(out)):  # a folder that cannot be written is an error now, not at the end
            pass
    with single_threaded_blas():
        result = tuned_fit(
            building, readings, counts, sampler, seed, on_progress, about, Tuning(), until
        )
    if out is not None:
        result.save(out)
    return result


def checked_sampler(sampler: str | Sampler | None, seed: int) -> Sampler | None:
    """Check a user's choice of sampler and seed."""
    if not hasattr(seed, "__index__") or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
    chosen = get_sampler(sampler) if isinstance(sampler, str) else sampler
    if chosen is not None and not isinstance(chosen, Sampler):
        raise InputError(f"`sampler` must be a Sampler, not {chosen!r}")
    if chosen is not None and chosen.sequential:
        raise InputError(f"{sampler_name(chosen)} is a filter for `run`; fit with laplace or nuts")
    return chosen


def fitted_model(building: Building | LinearModel) -> tuple[ForwardModel, list[str]]:
    """Return the model of all that can be fitted, and notes on what cannot."""
    if isinstance(building, LinearModel):
        return building, []
    if not isinstance(building, Building):
        raise InputError(
            f"`building` must be a Building or a LinearModel, not {building!r:.60}; "
            "`load_building` reads a file"
        )
    resolved = ResolvedBuilding(building)
    quantities = [name for name in resolved.quantities if name == "co2"]
    if is_described(resolved) and len(resolved.nodes) <= MOST_NODES:
        return Network(building, quantities=[*quantities, "temperature"]), []
    notes = []
    if is_described(resolved):
        notes.append(
            f"Heat is fitted for up to {MOST_NODES} zones and masses, and this building has "
            f"{len(resolved.nodes)}. Fit a part of it, or use `seqcal run`."
        )
    if not quantities:
        raise InputError(*notes)
    return Network(building, quantities=quantities), notes


def read_rows(model: ForwardModel, readings: Readings) -> tuple[LogRows, list[str]]:
    """Return a model's columns, and the warnings about them."""
    intake = Intake(model)
    rows = intake.read(readings)
    clock = Clock.of(rows.times)
    columns = dict(zip(intake.columns, rows.values.T, strict=True))
    warnings = [*intake.rules.doubts, *rows.warnings]
    return LogRows(clock.seconds(rows.times), columns, clock), warnings


def _part_of(notify: Progress, start: float, end: float) -> Progress:
    return lambda stage, share: notify(stage, start + share * (end - start))


def _blank_tracks(building: Building, log: LogRows) -> pd.DataFrame:
    times = RowGrid.of(log.seconds).labels
    rows = {
        "time": np.repeat(times, len(building.zones)),
        "zone": list(building.zones) * len(times),
        "other_source": False,
    }
    return make_table("tracks", rows, log.clock)


def _result(
    parts: list[FitPart], record: dict[str, Any], tracks: pd.DataFrame, log: LogRows
) -> LogFit:
    """Join the parts. Where two have a name in common, the first has the say."""
    caveats = [caveat for part in parts for caveat in part.caveats]
    notes = [*record["notes"], *(note for part in parts for note in part.notes)]
    record = {
        **record,
        **ChainMap(*(dict(part.record) for part in parts)),
        "notes": list(dict.fromkeys(notes)),
        "doubts": [caveat._asdict() for caveat in caveats],
        "converged": not any(caveat.kind.endswith("not converged") for caveat in caveats),
        "clock": asdict(log.clock),
    }
    parameters = pd.concat([part.parameters for part in parts]).drop_duplicates("parameter")
    forecasts = joined([part.forecasts for part in parts])
    residuals = joined([part.residuals for part in parts])
    return LogFit(
        describe(record),
        tracks,
        parameters.reset_index(drop=True),
        History.of(log).trimmed(Adaptive().forgetting).state(),
        make_table("fit_forecasts", forecasts and {**forecasts, "window": 0}, log.clock),
        make_table("residuals", residuals, log.clock),
        {"draws": [pack_draws(part.draws) for part in parts if part.draws], **parts[-1].stored},
    )


def tuned_fit(
    building: Building | LinearModel,
    readings: Readings,
    counts: Readings | None,
    sampler: str | Sampler | None,
    seed: int,
    on_progress: Progress | None,
    about: Mapping[str, Any],
    tuning: Tuning,
    until: str | float | datetime | None = None,
) -> LogFit:
    """Do the work of `fit`, with any tuning."""
    started = time.perf_counter()
    notify = on_progress or (lambda stage, share: None)
    model, notes = fitted_model(building)
    sampler = checked_sampler(sampler, seed)
    log, warnings = read_rows(model, readings)
    notes += warnings
    end = math.inf if until is None else log.split_at(until)
    fitted = log.before(end)
    sensed = {output.quantity for output in model.outputs if output.column}
    has_air = isinstance(building, Building) and "co2" in sensed
    if counts is not None and not has_air:
        raise InputError("spot counts are for rooms that have a CO2 sensor, and there is none")
    has_heat = isinstance(building, Building) and "temperature" in sensed
    rng = np.random.default_rng(seed)
    air_share = has_air / (has_air + has_heat or 1)

    parts = []
    air = None
    later: LaterUse = {}
    if isinstance(building, LinearModel):
        parts.append(model_part(building, log, end, sampler, rng, notify))
        tracks = make_table("tracks", {}, log.clock)
    elif has_air:
        spot: dict[str, SpotCounts] = {}
        if counts is not None:
            dayfirst = about.get("reading", {}).get("dayfirst")
            spot, remarks = read_counts(counts, list(building.zones), log.clock, dayfirst)
            notes += remarks
        posed = SwitchingModel(building, fitted, spot, tuning)
        air = Smoother(
            posed, sampler or get_sampler("laplace"), rng, _part_of(notify, 0, air_share)
        )
        part, later = air_part(air, log, end, rng.spawn(1)[0])
        parts.append(part)
        tracks = tracks_table(posed, air.tracks)
    else:
        tracks = _blank_tracks(building, fitted)
    if isinstance(building, Building) and has_heat:
        rest = _part_of(notify, air_share, 1)
        try:
            parts.append(heat_part(building, air, later, log, end, sampler, rng.spawn(1)[0], rest))
        except TooFewReadings as error:
            if not parts:
                raise
            notes.append(f"Heat was not fitted: {error}.")

    record = {
        "seqcal": version("seqcal"),
        "command": "fit",
        "simulated": False,
        "scales": {},
        **model.run_metadata(),
        **about,
        "notes": [*about.get("notes", ()), *notes],
        "seed": seed,
        "until": None if until is None else time_text(log.clock.moment(end)),
        "seconds": time.perf_counter() - started,
    }
    return _result(parts, record, tracks, fitted)
