"""NumPyro's dense-mass NUTS on a window of the eight zones, written again in JAX.

It runs a chain on each core, compiled as one loop in float64.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import expm
from jax.scipy.stats import norm
from numpyro.infer import NUTS
from scipy import special, stats

from seqcal.util.threads import available_threads

CHAINS = max(2, min(4, available_threads()))
numpyro.enable_x64()
numpyro.set_host_device_count(CHAINS)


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
    priors = [problem.space.parameters[problem.layout.owner[i]].prior for i in plain]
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


def numpyro_sampler(building, problem, mode, warm_up, draws):
    """Compile, and return a function from a seed to draws and the gradients that they took."""
    log_density = jax_density(building, problem)
    check_equal(log_density, problem, mode)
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
