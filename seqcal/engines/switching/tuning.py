"""The constants of the switching model. docs/fit.md says how they were chosen."""

from attrs import frozen

from seqcal.building import defaults
from seqcal.core.priors import Prior


@frozen(kw_only=True)
class Tuning:
    """One set for all rooms. The priors of what is inferred are in `building.defaults`."""

    # How often in an hour a room fills, empties, gets another crowd, gains or loses a few people,
    # and draws its regime of ventilation afresh.
    arrive: float = 0.15
    leave: float = 0.4
    redraw: float = 0.2
    walk: float = 1.5
    switch: float = 0.2
    crowd: float = defaults.CROWD
    weekly_weight: float = 1.5  # how many times an hour the use on other days counts as evidence

    # What each regime of ventilation adds, and the odds of the lowest against each other one.
    airing: tuple[Prior, ...] = defaults.AIRING
    shut_if_empty: float = 6.0
    shut_if_occupied: float = 1.5

    # Air changes that cracks can give, where the flow that is meant is measured.
    most_leakage: float = 1.0

    # The sensor.
    lag: Prior = defaults.SENSOR_LAG
    baseline: float = 20.0  # ppm between its lowest readings and outdoor air
    daily: float = 10.0  # ppm of outdoor air's daily cycle

    # The error of the balance, per square root of an hour. A freer one would explain the people
    # away, so each part is bounded: a room learns only its roughness, the share that it shows.
    diffusion: Prior = defaults.SWITCHING_PROCESS_NOISE
    mixing: float = 0.09  # of the CO2 that is removed
    scatter: float = 0.1  # of the CO2 that is exhaled
    draught: float = 4.0  # ppm of the air that comes in

    # Errors that no reading shows, as standard deviations in the roughest room.
    people_error: float = 0.45  # of the logarithm
    air_error: float = 0.15
    baseline_error: float = 15.0  # ppm
    timing_error: float = 0.25  # hours

    # The starts of all zones' searches take about as long as filtering so many states of a row.
    effort: float = 250_000
    counts_regimes: bool = True  # of a room in use; if not, the search keeps to the fewest
    follows_ridges: bool = True  # whether it also tries far more and far less air
