"""Infer one room on some rows: from what was observed and stated, to joint draws."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve, field, frozen

from seqcal.core.priors import LogNormal
from seqcal.engines.rooms.blocks import Block
from seqcal.engines.rooms.copula import DRAWS, Scores
from seqcal.engines.rooms.decay import fit_decay
from seqcal.engines.rooms.description import Room
from seqcal.engines.rooms.features import Scales, features_of
from seqcal.engines.rooms.head_counts import HeadCounts, matching
from seqcal.engines.rooms.heat_scale import HeatScale, heat_scale
from seqcal.engines.rooms.idle_signal import without_idle_signal
from seqcal.engines.rooms.layers import sigmoid
from seqcal.engines.rooms.links import Links
from seqcal.engines.rooms.network import Summary
from seqcal.engines.rooms.observations import ROW, Observations
from seqcal.engines.rooms.observing import Logbook
from seqcal.engines.rooms.paths import Bounds, Paths, Sampling
from seqcal.engines.rooms.posterior import RoomPosterior, RoomValues, RowPosterior
from seqcal.engines.rooms.room_values import CANDIDATES, DrawnRoom, StatedAir, WeighedRoom
from seqcal.engines.rooms.weights import Weights
from seqcal.util.arrays import Bools, Floats, Singles
from seqcal.util.times import DAY

_LONGEST_DECAY = 2 * DAY
_LEVEL_SD = {False: 60.0, True: 30.0}  # ppm, by whether the outdoor CO2 is stated
_LEVEL_SD_IF_ALL_STATED = 3.0
_DECAY_PRIOR = LogNormal(1, 4)  # air changes an hour


class Findings(NamedTuple):
    """What a log shows of a whole room.

    Attributes
    ----------
    summary
        None after a decay test, which needs no network.
    stated
        The (draws,) of each parameter of the stated flows.
    lasting
        The scores of lasting errors that head counts and seats chose, by name.
    support
        The log of how much likelier those flows make the readings than the population's would.
    broken
        The probability that the sensor has failed, or does not measure CO2.
    """

    scales: Scales
    summary: Summary | None
    values: RoomValues
    stated: Mapping[str, Floats]
    lasting: Mapping[str, Singles]
    support: float = 0.0
    broken: float = 0.0


class Inferred(NamedTuple):
    """One room on the rows that begin at `starts`."""

    starts: Floats
    log: Observations
    paths: Paths
    findings: Findings

    def rows(self, chosen: slice) -> "Inferred":
        paths = Paths._make(each[..., chosen] for each in self.paths)
        return Inferred(self.starts[chosen], self.log.rows(chosen), paths, self.findings)


@frozen(eq=False)
class Inference:
    """Infers the rooms of one building. One seed gives one result.

    `scales` has, by room, what earlier spot counts divided a person's CO2 by, and by what factor
    they narrowed its logarithm.
    """

    weights: Weights
    seed: int
    scales: Mapping[str, Sequence[float]] = field(factory=dict)

    def scores(self, room: Room) -> Scores:
        return Scores(self.seed, room.name)

    def links(self, book: Logbook, blocks: Iterable[Block]) -> Links:
        """Infer the doors, which must be done before the rooms."""
        return Links(book, blocks, self.weights.door_network, self.seed)

    def __call__(
        self,
        book: Logbook,
        links: Links,
        room: Room,
        block: Block,
        known: Findings | None = None,
        *,
        whole: bool = False,
    ) -> Inferred | None:
        """Draw a block's wanted rows. Return None if it has no reading.

        What is `known` came from a longer log. In a `whole` block, each draw's air in use is made
        to average to exactly that draw's value for the room.
        """
        log = book.observations(room, block.starts).with_series(**links.series(room, block.starts))
        if np.isnan(log.series["co2"]).all():
            return None
        scale, narrowing = self.scales.get(room.name, (1.0, 1.0))
        facts = log.facts._replace(
            person=log.facts.person / scale, person_spread=log.facts.person_spread * narrowing
        )
        log = evolve(log, facts=facts)
        scores = self.scores(room)
        if known is None or known.summary is None:
            known = None
            if decay := _decay_test(book, room, block.starts, log, scores):
                return decay.rows(block.wanted)
        scales = known.scales if known else _scales_of(log)
        log = without_idle_signal(log, scales, self.weights.network)
        if "idle" in log.series and not known:
            scales = _scales_of(log)
        given = features_of(log, scales)
        outputs = self.weights.network(given, known and known.summary)
        usual_air = RoomPosterior(outputs.summary).usual_air

        def sampling(
            rows: slice | Bools, values: RoomValues, stated: Mapping[str, Floats], scores: Scores
        ) -> Sampling:
            some = log.rows(rows)
            posterior = RowPosterior(outputs.rows[rows], given.of_rows(rows), usual_air)
            return Sampling(some, posterior, values, _bounds(room, stated, some), scores)

        if (findings := known) is None:
            source = given.rises[:, -1] + np.exp(usual_air) * given.smooth
            inputs = book.inputs(room, block.starts)
            heat = (
                log.facts.heat
                and scales.heat
                and heat_scale(given, usual_air.item(), log.facts.heat, scales.heat)
            )
            findings = self._findings(
                room, log, inputs, scales, outputs.summary, heat, HeadCounts(log, source), sampling
            )
        rows = slice(None) if whole else block.wanted
        scores = evolve(scores, chosen=findings.lasting)
        paths = sampling(rows, findings.values, findings.stated, scores).paths(whole=whole)
        if room.doors:
            paths = paths._replace(
                door=np.maximum(paths.door + links.surprise(room, block.starts[rows]), 0)
            )
        found = Inferred(block.starts[rows], log.rows(rows), paths, findings)
        return found.rows(block.wanted) if whole else found

    def _findings(
        self,
        room: Room,
        log: Observations,
        inputs: Mapping[str, Floats],
        scales: Scales,
        summary: Summary,
        heat: HeatScale | None,
        counts: HeadCounts,
        sampling: Callable[[Bools, RoomValues, Mapping[str, Floats], Scores], Sampling],
    ) -> Findings:
        """Draw the room's values, under the stated flows, the head counts and the seats."""
        scores = self.scores(room)
        posterior = RoomPosterior(summary)
        candidates = room.candidates(scores)
        weighed = WeighedRoom(
            posterior, self.weights.population, _stated_air(room, candidates, log, inputs), heat
        )

        def stated_in(drawn: DrawnRoom) -> dict[str, Floats]:
            return {name: each[drawn.candidates] for name, each in candidates.items()}

        def with_distance(scores: Scores) -> tuple[DrawnRoom, Floats]:
            drawn = weighed.draw(scores)
            people = sampling(counts.rows, drawn.values, stated_in(drawn), scores).free_people()
            return drawn, counts.distance(people)

        drawn, lasting = (
            matching(with_distance, scores, weighed.stated)
            if counts.rows.any()
            else (weighed.draw(scores), {})
        )
        broken = float(sigmoid(posterior.broken_log_odds)[0])
        return Findings(
            scales,
            summary,
            drawn.values,
            stated_in(drawn),
            lasting,
            weighed.support,
            broken,
        )


def _scales_of(log: Observations) -> Scales:
    """Set aside a temperature in which people do not show, as something undescribed rules it."""
    scales = Scales.of(log)
    return scales._replace(heat=None) if scales.heat and not scales.heat.shows_people else scales


def _stated_air(
    room: Room, candidates: Mapping[str, Floats], log: Observations, inputs: Mapping[str, Floats]
) -> StatedAir:
    """Work out the air that each candidate for the stated flows stands for."""
    signal = log.get("signal")
    busiest = np.nan_to_num(signal).argmax()
    at_most = {name: series[busiest] for name, series in inputs.items()}
    measured = room.measured if signal[busiest] > 0 else []
    leakage, steady, full_signal = (
        room.air_changes(ways, candidates, at_most) + np.zeros(CANDIDATES) if ways else None
        for ways in (room.leaks, room.steady, measured)
    )
    background = leakage
    if leakage is not None and np.isfinite(signal).any():  # the plant may never be quite off
        quiet = np.argsort(signal)[np.isfinite(signal).sum() // 10]
        at_least = {name: series[quiet] for name, series in inputs.items()}
        background = leakage + room.air_changes(room.measured, candidates, at_least)
    if not room.outside:  # it is sealed, or gets all its air through other rooms
        steady = np.zeros(CANDIDATES)
    return StatedAir(background, steady, full_signal, room.is_all_stated)


def _bounds(room: Room, stated: Mapping[str, Floats], log: Observations) -> Bounds:
    """Return what the stated flows and levels leave no doubt about."""
    values = {name: each[:, None] for name, each in stated.items()}
    least = room.air_changes(room.leaks, values, {})
    is_known = room.is_all_stated and not any(each.parameters for each in room.outside)
    knows_outdoor = room.outdoor is not None and not any(t.parameter for t in room.outdoor)
    return Bounds(
        least_air=np.float32(least),
        air=np.float32(room.air_changes(room.outside, {}, {})) if is_known else None,
        is_outdoor_exact=knows_outdoor and isinstance(room.of_sensor("offset"), int | float),
    )


def _decay_test(
    book: Logbook,
    room: Room,
    starts: Floats,
    log: Observations,
    scores: Scores,
) -> Inferred | None:
    """Fit one exponential, if the room is empty by itself and its readings follow one."""
    if (
        not room.is_empty
        or room.doors
        or room.measured
        or log.logged().sum() * ROW > _LONGEST_DECAY
    ):
        return None
    sensed = book.sensed[room.name]
    near = sensed.between(starts[0], starts[-1] + ROW)
    exact = sensed.clipped[near] == 0
    if exact.sum() < 4:
        return None
    times = sensed.times[near][exact]
    expected = log.series["outdoor"]
    values = sensed.values[near][exact] / book.thinning[room.name] - np.interp(
        times, starts, expected
    )
    candidates = room.candidates(scores)
    stated = room.air_changes(room.leaks + room.steady, candidates, {}) + np.zeros(CANDIDATES)
    prior = stated + _DECAY_PRIOR.quantile(scores.shares("free", CANDIDATES)) * bool(room.free)
    facts = log.facts
    level_sd = (
        _LEVEL_SD_IF_ALL_STATED
        if facts.outdoor_stated and facts.offset_stated
        else _LEVEL_SD[facts.outdoor_stated]
    )
    if (decay := fit_decay(times, values, level_sd, np.sort(prior), scores)) is None:
        return None
    chosen = np.argsort(prior)[np.searchsorted(np.sort(prior), decay.rate).clip(max=CANDIDATES - 1)]
    rate = decay.rate[:, None].astype(np.float32)
    nothing = np.zeros((DRAWS, len(starts)), np.float32)
    released = np.zeros(len(starts), bool)
    released[np.searchsorted(starts, decay.releases, "right") - 1] = True
    paths = Paths(
        people=nothing,
        air=rate + nothing,
        door=nothing[:1],
        door_gain=nothing[:1],
        outdoor=(expected + decay.level[:, None]).astype(np.float32),
        excess=decay.excess(starts).astype(np.float32),
        released=released,
    )
    person = np.float32(facts.person_spread) * scores.lasting("person")
    of_room = RoomValues(np.log(rate), np.log(rate), np.log(rate), person)
    drawn = {name: each[chosen] for name, each in candidates.items()}
    return Inferred(starts, log, paths, Findings(Scales.of(log), None, of_room, drawn, {}))
