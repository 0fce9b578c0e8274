"""People and air with hindsight: the static parameters by any sampler, then backward sampling."""

from collections.abc import Callable
from itertools import count

import numpy as np

from seqcal.core.sampler import Sampler
from seqcal.engines.base import Progress
from seqcal.engines.switching.diagnostics import weakly_identified, zone_diagnostics
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.model_selection import draw_static, select_model
from seqcal.engines.switching.paths import leading_draws
from seqcal.engines.switching.tables import parameters_table, tracks_table, zone_tracks
from seqcal.results.result import Result
from seqcal.results.tables import Tables
from seqcal.util.arrays import Floats


class Smoother:
    """The posterior of the zones that have a CO2 sensor.

    Attributes
    ----------
    z
        Draws of each static parameter, in standard coordinates.
    tracks
        Of every zone.
    """

    def __init__(
        self, rooms: SwitchingModel, sampler: Sampler, rng: np.random.Generator, notify: Progress
    ) -> None:
        self.rooms = rooms
        for_sampler, for_tracks, self._for_table = rng.spawn(3)
        steps = 2 * len(rooms.sensed) + len(rooms.building.zones)
        finished = count(1)

        def stage(name: str) -> Callable[[], None]:
            return lambda: notify(name, next(finished) / steps)

        notify("learning the rooms", 0.0)
        self.best = select_model(rooms, stage("learning the rooms"))
        self._samples, self.diagnostics = draw_static(self.best, sampler, for_sampler)
        self.diagnostics += [
            weakly_identified(n) for n in self.best.weakly_identified if n not in rooms.counts
        ]
        draws = leading_draws(self._samples.draws, sampler.exact)
        self.z = dict(zip(self.best.point, draws.T, strict=True))
        models = {model.name: model for model in self.best.models}
        self.tracks = zone_tracks(rooms, models, self.z, for_tracks, stage("drawing the tracks"))
        for name, track in self.tracks.items():
            people = track.columns["occupancy"]
            self.diagnostics += zone_diagnostics(rooms, name, models.get(name), self.z, people)

    def result(self) -> Result:
        rooms = self.rooms
        tracks = self.tracks.items()
        tables = {
            "tracks": tracks_table(rooms, self.tracks),
            "parameters": parameters_table(rooms, self.z, self.tracks, self._for_table),
        }
        about = {
            "statistics": self._samples.statistics,
            "counts": {name: len(each.times) for name, each in rooms.counts.items()},
            "scales": {name: track.rescaling[1:] for name, track in tracks if track.rescaling},
            "regimes": {model.name: model.chain.regimes for model in self.best.models},
            "notes": rooms.notes,
        }
        stored = Tables(tables, rooms.clock)
        return Result(stored, diagnostics=self.diagnostics, about=about, chains=[self.draws()])

    def draws(self) -> dict[str, Floats]:
        """Return the (chains, draws) of each static parameter, but for a person's CO2.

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
