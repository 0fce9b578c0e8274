"""Smallest ESS a second on rows 11-50 of the eight-zone benchmark: nuts, NumPyro and ram-paper.

    python benchmarks/ess_per_second.py [--seeds 3] [--warm-up 1000] [--draws 1000]

Needs the `benchmark` extra. Times include the search for the mode and warm-up, and leave out
compilation. Every method has all the cores, and one estimator judges all draws. NumPyro runs a
dense-mass NUTS chain on each core, compiled as one loop in float64. It is handed our mode to start
from, free of charge, as its own random starts would end in poor local modes. The count of
gradients leaves out that search, for both.
"""

import argparse
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax.scipy.linalg import expm
from jax.scipy.stats import norm
from numpyro.infer import NUTS
from scipy import special, stats
from threadpoolctl import threadpool_limits

import seqcal
from seqcal.core.convergence import diagnose
from seqcal.inference.mode_search import find_modes
from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.window_data import Window
from seqcal.posterior.window_posterior import WindowPosterior
from seqcal.util.threads import available_threads

CHAINS = max(2, min(4, available_threads()))
numpyro.enable_x64()
numpyro.set_host_device_count(CHAINS)


def load_readings(scenario):
    folder = Path(os.environ.get("SEQCAL_DATA", Path(__file__).parents[2] / "shared"))
    path = folder / "reference" / "eight_zone_readings.csv"
    if path.exists():
        return pd.read_csv(path, index_col="time")
    print("No reference readings in $SEQCAL_DATA: simulating others with seed 0.")
    return scenario.simulate(0)


def pose(building, readings):
    catalogue = Catalogue(seqcal.Network(building), seqcal.Gaussian())
    values = readings[[output.column for output in catalogue.outputs]].to_numpy()
    window = Window(readings.index.to_numpy(float), values, {}, np.zeros(values.shape[1]))
    return WindowPosterior(catalogue, window)


def jax_density(building, problem):
    """Write the log posterior again from the building: one matrix exponential a balance."""
    zones, nodes = list(building.zones), [*building.zones, "Atm"]
    count, (step,) = len(zones), np.unique(np.diff(problem.window.times))

    def slots(kind, labels=zones):
        return np.array([problem.names.index(f"{kind}[{label}]") for label in labels])

    def ends(edges):
        """One-hot (edges, nodes) matrices of each edge's first and second end."""
        places = [[nodes.index(end) for end in edge.between] for edge in edges]
        return np.eye(count + 1)[np.transpose(places)]

    source, sink = ends(building.openings)
    free = np.array([opening.airflow is not None for opening in building.openings])
    incidence, loops = (sink - source)[:, :count].T, np.eye(len(free))[:, free]
    loops[~free] = -np.linalg.solve(incidence[:, ~free], incidence[:, free])
    flows = slots("airflow", ["->".join(o.between) for o in building.openings if o.airflow])
    walls = np.subtract(*ends(building.walls))
    resistances = slots("resistance", ["--".join(wall.between) for wall in building.walls])
    volume = np.array([zone.volume for zone in building.zones.values()], dtype=float)
    initial = np.stack([slots("initial_co2"), slots("initial_temperature")])
    noise = np.stack([slots("noise_co2"), slots("noise_temperature")])
    observed, rounding = (
        problem.observations.observed.reshape(-1, 2, count),
        problem.observations.known_variance.reshape(2, -1),
    )
    ambient = np.array([[building.ambient.co2], [building.ambient.temperature]], dtype=float)

    plain = np.setdiff1d(range(problem.size), initial)
    priors = [problem.catalogue.parameters[problem.layout.owner[i]].prior for i in plain]
    mean, sd, lower, upper = np.transpose([(p.mean, p.sd, p.lower, p.upper) for p in priors])
    cut = np.log(stats.norm.cdf(upper, mean, sd) - stats.norm.cdf(lower, mean, sd)).sum()

    def transition(coupling, gain, capacity):
        """Propagate (excess over the ambient, 1) through one step."""
        rates = jnp.column_stack([coupling[:count, :count], gain]) / capacity[:, None]
        return expm(step * jnp.vstack([rates, jnp.zeros(count + 1)]))

    def log_density(theta):
        flow, people = loops @ theta[flows], theta[slots("occupancy")]
        inflow = (sink.T * jnp.maximum(flow, 0)) @ source + (
            source.T * jnp.maximum(-flow, 0)
        ) @ sink
        air = inflow - jnp.diag(inflow.sum(axis=1))
        heat = building.air.density * building.air.specific_heat * air
        heat -= (walls.T / theta[resistances]) @ walls
        matrices = jnp.stack(
            [
                transition(air, 1e6 * building.person.co2 * people, volume),
                transition(heat, building.person.heat * people, theta[slots("capacitance")]),
            ]
        )
        start = jnp.column_stack([theta[initial] - ambient, jnp.ones(2)])
        _, states = jax.lax.scan(
            lambda x, _: ((matrices * x[:, None]).sum(axis=2), x), start, length=len(observed)
        )
        scale = jnp.sqrt(theta[noise] ** 2 + rounding)
        return (
            norm.logpdf(observed, states[..., :count] + ambient, scale).sum()
            + norm.logpdf(theta[initial], observed[0], scale).sum()
            + norm.logpdf(theta[plain], mean, sd).sum()
            - cut
        )

    return log_density


def check_equal(log_density, problem, mode):
    """Stop unless both give the same values and gradients, near the mode and far from it."""
    both, worst = jax.jit(jax.value_and_grad(log_density)), 0.0
    for theta in [mode, *problem.scatter(np.random.default_rng(0), 10)]:
        (ours, slope), (theirs, gradient) = problem.gradient(theta), both(theta)
        apart = np.abs((slope - gradient) * problem.scale).max()
        steepest = max(np.abs(slope * problem.scale).max(), 1)
        worst = np.max([worst, abs(theirs / ours - 1), apart / steepest])
    if not worst < 1e-6:
        raise SystemExit(f"The JAX density differs from seqcal's by {worst:.1e}.")
    print(f"The JAX density and gradient equal seqcal's to {worst:.0e}, at 11 points.")


def numpyro_sampler(log_density, problem, mode, warm_up, draws):
    """Compile, and return a function from a seed to (chains, draws, size) draws."""
    bounded = np.isfinite(problem.upper)  # all but the initial states, which are standardised
    lower = np.where(bounded, problem.lower, 0)
    width = np.where(bounded, problem.upper - problem.lower, 1)

    def constrain(z):
        return jnp.where(bounded, lower + width * jax.nn.sigmoid(z), mode + problem.scale * z)

    def potential(z):
        jacobian = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return -log_density(constrain(z)) - (bounded * jacobian).sum()

    start = special.logit(np.where(bounded, (mode - lower) / width, 0.5))
    kernel = NUTS(potential_fn=potential, dense_mass=True)

    def chain(key):
        def advance(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        state = kernel.init(key, warm_up, jnp.asarray(start), (), {})
        points, steps = jax.lax.scan(advance, state, length=warm_up + draws)[1]
        return constrain(points[warm_up:]), steps.sum()

    def keys(seed):
        return jax.random.split(jax.random.PRNGKey(seed), CHAINS)

    compiled = jax.pmap(chain).lower(keys(0)).compile()

    def sample(seed):
        points, steps = compiled(keys(seed))
        return np.asarray(points), int(steps.sum())

    return sample


def measure(name, sample, seeds):
    """Print each seed's figures. Return the median seconds and ESS a second."""
    figures = []
    for seed in range(seeds):
        began = time.perf_counter()
        draws, gradients = sample(seed)
        seconds = time.perf_counter() - began
        ess, _, r_hat = diagnose(draws)
        figures.append((seconds, ess.min() / seconds))
        print(
            f"{name:10} seed {seed}: {seconds:7.2f} s, smallest ESS {ess.min():6.0f}, "
            f"{figures[-1][1]:8.1f} a second, {1e3 * ess.min() / gradients:.1f} a thousand "
            f"gradients, largest R-hat {r_hat.max():.3f}",
            flush=True,
        )
    return np.median(figures, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--warm-up", type=int, default=1000, help="of each NumPyro chain")
    parser.add_argument("--draws", type=int, default=1000, help="of each NumPyro chain")
    parser.add_argument("--rows", type=int, default=241, help="of the run for the median window")
    options = parser.parse_args()
    scenario = seqcal.get_scenario("eight-zone")
    building, readings = scenario.building, load_readings(scenario)
    print(f"Simulated readings, {available_threads()} threads.")

    def ours(name, **settings):
        sampler, rows = seqcal.get_sampler(name, **settings), readings.iloc[11:51]

        def sample(seed):
            samples = sampler.sample(pose(building, rows), np.random.default_rng(seed), {})
            return samples.draws, samples.statistics.get("gradients", np.nan)

        return sample

    with threadpool_limits(1, "blas"):  # as in a run
        ours("nuts")(0), ours("ram-paper", steps=100)(0)  # compile
        nuts = measure("nuts", ours("nuts"), options.seeds)
        ram = measure("ram-paper", ours("ram-paper"), options.seeds)
        windows = (
            seqcal.Estimator(building, tracking="paper").run(readings.iloc[: options.rows]).windows
        )

        problem = pose(building, readings.iloc[11:51])
        mode = find_modes(problem, np.random.default_rng(0))[0].theta
        log_density = jax_density(building, problem)
        check_equal(log_density, problem, mode)
        sample = numpyro_sampler(log_density, problem, mode, options.warm_up, options.draws)
        peer = measure("NumPyro", sample, options.seeds)

    print(f"\nMedian ESS a second, nuts over NumPyro:   {nuts[1] / peer[1]:6.0f} (target 50)")
    print(f"Median ESS a second, nuts over ram-paper: {nuts[1] / ram[1]:6.0f} (target 200)")
    if min(options.warm_up, options.draws) < 1000:
        print("NumPyro's run was cut short, so its ratio means nothing.")
    median = windows["seconds"].where(windows["converged"], np.inf).median()
    print(
        f"The median of {len(windows)} nuts windows ({windows['converged'].sum()} converged) takes "
        f"{median:.2f} s: {median / ram[0]:.2f} times two chains of ram-paper (target below 1)"
    )


if __name__ == "__main__":
    main()
