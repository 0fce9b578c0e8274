"""What `fit` assumes of people, air and sensors. docs/fit.md says how these were chosen."""

from attrs import frozen

from seqcal.core.priors import LogNormal, Normal, Prior, Uniform


@frozen(kw_only=True)
class Tuning:
    """A number is held fixed, and a prior is learned from the log. Rates are by the hour."""

    # How often a room fills, empties, gets another crowd, gains or loses a few, or is aired.
    arrive: float | Prior = 0.15
    leave: float | Prior = 0.4
    redraw: float | Prior = 0.2
    walk: float | Prior = 1.5
    switch: float | Prior = 0.25
    crowd: float = 0.4  # the sd of a crowd, as a share of the seats
    most_levels: int = 24

    # Air changes that each regime adds to the one before, and how likely the regimes are.
    airing: tuple[Prior, ...] = (LogNormal(1, 2), LogNormal(3, 2))
    shut_if_empty: float = 6.0  # odds of the lowest regime against each other
    shut_if_occupied: float = 2.0
    regime_gain: float = 8.0  # in log posterior, that another regime must bring
    regime_gain_per_row: float = 0.0
    regimes_if_measured: int = 1

    # The model's error. A freer one would explain the people away, so each part is bounded.
    roughness: float | Prior = Uniform(0, 1)  # the share of the next five that a room shows
    mixing: float = 0.09  # of the air removed, per square root of an hour
    scatter: float = 0.1  # of the CO2 exhaled, likewise
    draught: float = 4.0  # ppm of the air that comes in, likewise
    unmixed: float = 0.35  # the sd of the log of the volume that takes part
    unmixed_air: float = 0.15
    delay: float = 0.0  # hours by which the sensor is late, beyond its lag
    delay_sd: float = 0.08
    diffusion: float | Prior = LogNormal(2, 2, upper=6)  # ppm per square root of an hour
    noise: Prior = LogNormal(5, 2.5, 0.5)
    plume: float = 0.0
    lag: float | Prior = Normal(0, 0.05, 0, 0.15)  # hours

    baseline_sd: float = 20.0  # ppm between the lowest readings and outdoor air
    daily_sd: float = 10.0  # ppm of outdoor air's daily cycle
    reach: float = 72.0
    refit: bool = True
    habit: float = 1.5
    smooth_held: bool = True
