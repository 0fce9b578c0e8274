"""Adaptive tracking, window by window. docs/tracking.md describes the method."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import asdict, evolve

from seqcal.core.diagnostic import Diagnostic
from seqcal.core.residuals import ResidualChecks, check_fit
from seqcal.engines.posterior.memory_prior import rescale
from seqcal.engines.posterior.observations import Window, pick
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.engines.window.arrival_cost import (
    ArrivalCost,
    discounted_noise,
    memory_scales,
    update_block,
    update_noise,
)
from seqcal.engines.window.change_point_search import ChangePointSearch, SearchOutcome, WarmStart
from seqcal.engines.window.change_points import (
    average_over_change_points,
    detected_changes,
    shift_levels,
)
from seqcal.engines.window.jump_prior import JumpPrior
from seqcal.engines.window.linearisation import blocks_of
from seqcal.engines.window.tracking import Adaptive, Change, Tracking
from seqcal.kernels.events import STAY, ZERO
from seqcal.util.arrays import Bools, Floats, Ints, as_floats
from seqcal.util.errors import InputError
from seqcal.util.times import after_last_gap

_PASSING = 3600.0  # seconds in which a passing level is expected to fade
_UNSTEADY = 0.015  # a mixing error that hardly any real room stays below
_FEWEST_ROWS = 5  # that say anything on their own
_TRACKED = 400  # draws behind the tracks


def _next_states(outcome: SearchOutcome, sd: Floats) -> Floats:
    """Extend the states at the mode by a step. Return them, and `sd` widened by that step."""
    simulation = outcome.linearisation.posterior.observations.simulation
    before, last = simulation.states(outcome.linearisation.theta[None])[0, -2:]
    return np.array([last + (last - before), np.hypot(sd, last - before)])


class AdaptiveTracking(Tracking):
    """Finds change points inside each window, and carries an arrival cost between windows.

    A channel is a parameter that may jump. Its attributes are replaced and never changed in place,
    so a shallow copy is a snapshot.
    """

    def __init__(self, space: ParameterSpace, settings: Adaptive) -> None:
        super().__init__(space)
        self.settings = settings
        self.prior = JumpPrior(space)
        self.blocks = blocks_of(space)
        self._scales = memory_scales(space)
        _, per_unit = rescale(space.table.median, self._scales)
        self._drift = np.array([p.drift for p in space.parameters]) * np.abs(per_unit)
        self._blank = ArrivalCost.blank(space, len(self.blocks))
        self._memory = self._blank
        # The next arrival cost, which applies once the windows start after its end.
        self._pending: ArrivalCost | None = None
        self._feeding: Window | None = None  # the window that gave the pending arrival cost
        self._last: WarmStart | None = None
        self._diagnostics: list[Diagnostic] = []
        self._outcome: SearchOutcome  # the present window

    @property
    def reported(self) -> Ints:
        return np.arange(len(self.space.parameters))

    def _drifts(self, known: ArrivalCost) -> Floats:
        """Return each parameter's drift. A flow drifts less where the air has proved steady."""
        centre, _, curvature = known.noise[:, 1]
        mixing = np.where(curvature > 0, np.exp(centre), _UNSTEADY)
        share = np.ones(len(self._drift))
        for block in self.blocks:
            steadiest = mixing[block.sensors].min(initial=_UNSTEADY)
            share[self.space.jumping[block.channels]] = (steadiest / _UNSTEADY) ** 2
        return as_floats(self._drift * share)

    def _search(
        self, window: Window, known: ArrivalCost, last: WarmStart | None, rng: np.random.Generator
    ) -> SearchOutcome:
        half_life = self.settings.forgetting.total_seconds()
        known = known.aged(window.times[-1], half_life, self._drifts(known))
        search = ChangePointSearch(
            self.space, self.blocks, self.prior, self._scales, window, known, last
        )
        return search.run(self.settings.sweeps, rng)

    def first_row(self, times: Floats, first: int) -> int:
        """Return the first row to estimate.

        First commit the pending arrival cost, if this window starts after its readings end. A
        window that will update the arrival cost starts at the first row not yet included, so that
        each reading counts once.
        """
        if self._pending is not None and self._pending.end < times[first]:
            self._memory, self._pending = self._pending, None
        if self._pending is not None or self._memory.end == -np.inf:
            return first
        following = int(np.searchsorted(times, self._memory.end, side="right"))
        return max(following, first - (len(times) - first), after_last_gap(times[: first + 1]))

    def _arrival_cost(self, window: Window, rng: np.random.Generator) -> ArrivalCost:
        """Return the arrival cost, extended for this window alone up to its first reading."""
        if self._pending is None or self._feeding is None:
            return self._memory
        rows = int(np.searchsorted(self._feeding.times, window.times[0]))
        if rows < _FEWEST_ROWS:
            return self._memory
        outcome = self._search(self._feeding.head(rows), self._memory, self._last, rng)
        fit = outcome.linearisation.posterior.observations.fit(outcome.linearisation.theta)
        failed = check_fit(self.space.likelihood, fit).failed
        empty = outcome.memory.empty.copy()
        for patterns in outcome.patterns:
            _, kinds = patterns.last
            empty[patterns.block.channels] = (kinds == ZERO).mean(axis=0)
        # These states are about as well known as at the ends of the windows before and after.
        sd = np.maximum(self._memory.states[1], self._pending.states[1])
        return self._remember(outcome, failed, _next_states(outcome, sd), empty)

    def posterior(self, window: Window, rng: np.random.Generator) -> WindowPosterior:
        self._diagnostics = []
        try:
            self._outcome = self._search(window, self._arrival_cost(window, rng), self._last, rng)
        except (ValueError, np.linalg.LinAlgError) as error:
            remembers = self._memory.end > -np.inf
            if self._last is None or (isinstance(error, InputError) and not remembers):
                raise
            # Readings far from anything remembered can overflow; the run must go on regardless.
            self._outcome = self._search(window, self._blank, None, rng)
            text = f"The memory conflicts with this window ({error}), and starts anew."
            self._diagnostics = [Diagnostic("memory reset", text)]
        if self._outcome.ran_out:
            text = "The search for changes ran out of rounds, so their times and sizes are rough."
            self._diagnostics.append(Diagnostic("search ran out", text))
        self._last = self._outcome.warm_start
        return self._outcome.linearisation.posterior

    def final_values(
        self, posterior: WindowPosterior, thetas: Floats, rng: np.random.Generator
    ) -> tuple[Floats, list[Change]]:
        outcome, values, changes = self._outcome, posterior.final(thetas), list[Change]()
        for patterns in outcome.patterns:
            average_over_change_points(
                values, posterior, outcome.linearisation.theta, patterns, self.prior, rng
            )
            changes += detected_changes(patterns, outcome.grid, self.space.jumping, self.prior)
        return values, changes

    def paths(
        self, posterior: WindowPosterior, thetas: Floats, values: Floats, rows: Ints
    ) -> Iterator[Floats]:
        jumping = self.space.jumping
        levels = [patterns.paths for patterns in self._outcome.patterns]
        some = np.linspace(0, len(values) - 1, min(len(values), _TRACKED)).astype(int)
        for row in rows:
            if row == len(posterior.window.times) - 1:
                yield values
                continue
            cell = np.searchsorted(self._outcome.grid.rows, row, side="right") - 1
            then = values[some]
            then[:, jumping] = pick(thetas[some], posterior.layout.slots[row, jumping])
            for patterns, paths in zip(self._outcome.patterns, levels, strict=True):
                shift_levels(then, jumping, patterns.block.channels, paths[..., cell], self.prior)
            yield then

    def futures(self, values: Floats, times: Floats, rng: np.random.Generator) -> Floats | None:
        if not len(channels := self.space.jumping):
            return None
        jumps, span = np.zeros(len(channels)), self._outcome.grid.lengths.sum()
        for patterns in self._outcome.patterns:
            counts = (patterns.events[:, :, 1:] != STAY).sum(axis=2)
            jumps[patterns.block.channels] = counts.mean(axis=0)
        return self.prior.futures(values[:, channels], jumps, span, times, rng)

    def expected(self, values: Floats, times: Floats) -> Floats | None:
        """People and net flows stay. Unlogged heat and airing return to the window's average."""
        levels, lengths = self._outcome.warm_start.levels, self._outcome.grid.lengths
        change = self.prior.passing * ((levels - levels[:, -1:]) @ lengths) / lengths.sum()
        if not change.any():
            return None
        gone = -np.expm1((times[0] - times) / _PASSING)
        paths = values[:, self.space.jumping, None] + change[:, None] * gone
        return as_floats(np.maximum(paths, np.where(self.prior.lower >= 0, 0, -np.inf)[:, None]))

    def _remember(
        self, outcome: SearchOutcome, failed: Bools, states: Floats, empty: Floats
    ) -> ArrivalCost:
        """Return the arrival cost at a window's end. A block with a `failed` sensor keeps its own.

        `states` are those of the next reading, and `empty` is each channel's chance of being zero.
        """
        old, end = outcome.memory, float(outcome.grid.times[-1])
        factors, refused, seen = [], np.zeros(len(self.blocks), dtype=bool), old.seen.copy()
        now_empty = old.empty.copy()
        for b, (block, patterns) in enumerate(zip(self.blocks, outcome.patterns, strict=True)):
            factor = None
            if not failed[block.sensors].any():
                factor = update_block(
                    outcome.linearisation, patterns, self.prior, self._scales, old.factors[b]
                )
            if factor is None:
                # If window after window disagrees with the memory, it is the memory that is wrong.
                factor = old.factors[b].faded(0.5 if old.refused[b] else 1.0, 0 * self._drift)
                refused[b] = True
            else:
                seen[block.channels] = end
                now_empty[block.channels] = empty[block.channels]
            factors.append(factor)
        moved = evolve(old, end=end, states=states, empty=now_empty)
        return evolve(moved, factors=tuple(factors), refused=refused, seen=seen)

    def update_memory(
        self,
        posterior: WindowPosterior,
        thetas: Floats,
        values: Floats,
        checks: ResidualChecks,
        ahead: Floats,
    ) -> list[Diagnostic]:
        if not self.settings.memory or self._pending is not None:
            return self._diagnostics
        old = self._outcome.memory
        sensors = self.space.sensors
        states = np.array([ahead.mean(axis=0), ahead.std(axis=0)])
        # Widened, because its correlations with the parameters are not carried.
        states[1, sensors] = np.hypot(
            states[1, sensors], 3 * posterior.observations.noise(self._outcome.linearisation.theta)
        )
        empty = (values[:, self.space.jumping] == 0).mean(axis=0)
        new = self._remember(self._outcome, checks.failed, states, empty)
        noise = update_noise(posterior, thetas, old.noise)
        # A window that misfits says nothing of the noise, but its mixing may be what was too small.
        for b in np.flatnonzero(new.refused):
            block, weight = self.blocks[b], 0.5 if old.refused[b] else 1.0
            noise[:, 0, block.sensors] = discounted_noise(old.noise[:, 0, block.sensors], weight)
        self._pending = evolve(new, noise=noise)
        self._feeding = posterior.window
        text = "This window is left out of the memory of slow parameters."
        return self._diagnostics + [Diagnostic("not remembered", text)] * bool(new.refused.any())

    def release_window(self) -> None:
        del self._outcome  # or a large building would hold two windows at once

    def state(self) -> dict[str, Any]:
        return {
            "memory": asdict(self._memory),
            "pending": self._pending and asdict(self._pending),
            "feeding": self._feeding and asdict(self._feeding),
            "last": self._last and asdict(self._last),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._memory = ArrivalCost.restored(state["memory"]) if state["memory"] else self._blank
        self._pending = state["pending"] and ArrivalCost.restored(state["pending"])
        self._feeding = state["feeding"] and Window(**state["feeding"])
        self._last = state["last"] and WarmStart(**state["last"])
