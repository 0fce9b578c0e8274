"""People and air over a whole log: from the posed zones to their draws, tracks and doubts."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from seqcal.core.sampler import Sampler, checked_sample, judge, sampler_name
from seqcal.engines.switching.diagnostics import Caveat, doubts_of, open_scale
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.model_selection import StaticProblem, select_model
from seqcal.engines.switching.paths import leading_draws
from seqcal.engines.switching.tables import parameters_table, zone_tracks
from seqcal.util.arrays import Floats
from seqcal.util.text import listed

Progress = Callable[[str, float], None]


class Smoother:
    """The posterior of the zones that have a CO2 sensor.

    Attributes
    ----------
    z
        Draws of each slow parameter, in standard coordinates.
    tracks
        Of every zone.
    """

    def __init__(
        self, rooms: SwitchingModel, sampler: Sampler, rng: np.random.Generator, notify: Progress
    ) -> None:
        self.rooms = rooms
        self._sampler = sampler
        for_sampler, for_tracks, self._for_table = rng.spawn(3)
        steps = 2 * len(rooms.sensed) + len(rooms.building.zones)
        finished = count(1)

        def stage(name: str) -> Callable[[], None]:
            return lambda: notify(name, next(finished) / steps)

        notify("learning the rooms", 0.0)
        self.best = select_model(rooms, stage("learning the rooms"))
        self.caveats = self._sample(for_sampler)
        self.caveats += [open_scale(n) for n in self.best.open_scale if n not in rooms.counts]
        draws = leading_draws(self._samples.draws, sampler.exact)
        self.z = dict(zip(self.best.point, draws.T, strict=True))
        models = {model.name: model for model in self.best.models}
        self.tracks = zone_tracks(rooms, models, self.z, for_tracks, stage("drawing the tracks"))
        for name, track in self.tracks.items():
            people = track.columns["occupancy"]
            self.caveats += doubts_of(rooms, name, models.get(name), self.z, people)

    def _sample(self, rng: np.random.Generator) -> list[Caveat]:
        problem = StaticProblem(self.best)
        self._samples = checked_sample(self._sampler, problem, rng, {})
        verdict = judge(self._sampler, problem, self._samples)
        failures = verdict.warnings or ([] if verdict.converged else ["Not converged."])
        if unconverged := self.best.unconverged:
            failures.append(f"Not converged: the search did not settle for {listed(unconverged)}.")
        doubts = [Caveat("not converged", "", text) for text in failures]
        return doubts + [Caveat("sampler", "", text) for text in self._samples.warnings]

    def parameters(self) -> pd.DataFrame:
        return parameters_table(self.rooms, self.z, self.tracks, self._for_table)

    def draws(self) -> dict[str, Floats]:
        """Return the (chains, draws) of each slow parameter, but for a person's CO2.

        Unless it was stated, that only places the levels, so its draws are no posterior.
        """
        placing = {
            person.name for person in map(self.rooms.own_person, self.rooms.sensed) if person
        }
        return {
            name: self.rooms.parameters[name].value(self._samples.draws[..., i])
            for i, name in enumerate(self.best.point)
            if name not in placing
        }

    def record(self) -> dict[str, Any]:
        """Return its entries in run.json."""
        tracks = self.tracks.items()
        return {
            "sampler": sampler_name(self._sampler),
            "exact": self._sampler.exact,
            "statistics": self._samples.statistics,
            "counts": {name: len(each.times) for name, each in self.rooms.counts.items()},
            "scales": {name: track.rescaling[1:] for name, track in tracks if track.rescaling},
            "regimes": {model.name: model.chain.regimes for model in self.best.models},
        }
