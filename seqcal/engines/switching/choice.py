"""Which parts of a building the switching filter follows, and which get a posterior each window."""

from seqcal.app.settings import Settings
from seqcal.building.columns import is_room_sized
from seqcal.building.model import BuildingModel
from seqcal.building.network import Network
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import Shared
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Prior
from seqcal.core.sampler import sampler_name
from seqcal.engines.window.settings import Adaptive
from seqcal.util.text import listed

# Whoever names another sampler wants to see it at work.
_EVERYDAY_SAMPLERS = ("nuts", "laplace")


def _leaves_method_open(settings: Settings) -> bool:
    tracking = settings.tracking
    if not (isinstance(tracking, Adaptive) and tracking.switching and tracking.memory):
        return False
    stated = settings.own_likelihood or bool(settings.priors) or settings.released
    return not stated and sampler_name(settings.sampler) in _EVERYDAY_SAMPLERS


def _has_ordinary_rooms(resolved: ResolvedBuilding) -> bool:
    zones = resolved.building.zones.values()
    sensed = all(zone.columns("co2") for zone in zones)
    # A prior of the occupancy describes levels that need not be whole people.
    described = any(isinstance(zone.occupancy, Prior | Shared) for zone in zones)
    # The filter holds a net flow constant, so it could not follow one that turns round.
    undirected = any(parameter.directed for parameter in resolved.parameters)
    return sensed and not described and not undirected and is_room_sized(resolved.building)


def is_ordinary(model: ForwardModel, settings: Settings) -> bool:
    """Say whether the switching filter follows this part. docs/tracking.md has the rule."""
    return (
        type(model) is Network
        and _has_ordinary_rooms(model.resolved)
        and _leaves_method_open(settings)
    )


def unused_by_windows(model: ForwardModel, settings: Settings) -> list[str]:
    """Say what was given for a part, but serves the switching filter alone."""
    zones = model.building.zones if isinstance(model, BuildingModel) else {}
    reason = "Only ordinary rooms, which the switching filter follows, use"
    notes = []
    if with_evidence := [name for name, zone in zones.items() if zone.evidence]:
        notes.append(f"{reason} `evidence`; that of {listed(with_evidence)} is left out.")
    if settings.start is not None:
        whom = listed(list(zones)) or "this model"
        notes.append(f"{reason} an earlier fit; {whom} started afresh.")
    return notes
