"""Time to a converged posterior of the Armadillo cell: seqcal against dynamax and PyMC.

    pip install dynamax numpyro pymc-extras
    python benchmarks/heat_speed.py [dynamax] [pymc]

All get one model, with the same priors and inputs, and four chains on all cores. The others are
given seqcal's mode and curvature for nothing, so that a short warm-up will do. Each makes the
fewest draws on a ladder that reach R-hat 1.01 and an ESS of 400. Compiling is timed apart.
"""

import os
import sys
import time

from seqcal.core.intake import Intake

os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=4")
os.environ.setdefault("JAX_ENABLE_X64", "1")

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS
from real_heat import ARMADILLO_ROWS, armadillo_job

import seqcal
from seqcal.core.convergence import Criterion, diagnose
from seqcal.engines.kalman.data import ModelData
from seqcal.engines.kalman.posterior import choose_input_timing

CHAINS = 4
WARM_UP = 100
LADDER = [250, 400, 700, 1200]


class Cell:
    """The model as arrays. Theta is two resistances, two capacities and three noises."""

    def __init__(self, job):
        model = seqcal.Network(job.building)
        posterior, _ = choose_input_timing(
            ModelData(model, Intake(model).whole_log(job.readings)[0]), {}
        )
        self.mode = posterior.mode.theta
        self.lower = posterior.lower
        above = self.mode - self.lower
        self.centre = np.log(above)
        curvature = posterior.information(self.mode) * above * above[:, None]
        self.root = np.linalg.cholesky(np.linalg.inv(curvature + np.eye(len(above))))
        self.log_mean = posterior.table.mean
        self.log_sd = posterior.table.precision**-0.5
        self.start = posterior.observations.initial_mean
        self.start_covariance = np.diag(posterior.observations.initial_sd**2)
        self.known_variance = posterior.observations.known_variance[0]
        self.readings = posterior.observations.observed
        self.inputs = np.column_stack([posterior.window.inputs[n] for n in ("T_ext", "P_hea")])
        self.step = float(np.diff(posterior.window.times)[0])

    def unwhitened(self, w, xp):
        """Return theta, and its log prior with the Jacobian."""
        z = (w[..., None, :] * self.root).sum(axis=-1) + self.centre
        theta = xp.exp(z) + self.lower
        logs = xp.log(theta)
        return theta, (-0.5 * ((logs - self.log_mean) / self.log_sd) ** 2 - logs + z).sum()

    def discrete(self, theta, xp, expm):
        """Return the transition, the gain on the inputs and the noise, by Van Loan's method."""
        inner, outer = 1 / theta[0], 1 / theta[1]
        capacities = theta[2:4, None]
        rates = (inner * np.array([[-1.0, 1], [1, -1]]) - outer * np.diag([0.0, 1])) / capacities
        gains = (np.eye(2, k=1) + outer * np.eye(2, k=-1)) / capacities
        diffusion = np.eye(2) * theta[5:7] ** 2 / 3600
        top, bottom = np.eye(4)[:2], np.eye(4)[2:]
        block = top.T @ (diffusion @ bottom - rates @ top) + bottom.T @ rates.T @ bottom
        block = expm(self.step * block)
        transition = block[2:, 2:].T
        gain = xp.linalg.solve(rates, (transition - np.eye(2)) @ gains)
        return transition, gain, transition @ block[:2, 2:]


def numpyro_sampler(potential, size):
    """Return a function that compiles the chains for a number of draws."""
    start = jnp.zeros((CHAINS, size))
    keys = jax.random.split(jax.random.PRNGKey(0), CHAINS)

    def prepare(draws):
        kernel = NUTS(potential_fn=potential, adapt_mass_matrix=False)
        sampler = MCMC(kernel, num_warmup=WARM_UP, num_samples=draws, progress_bar=False)

        def chain(key, w):
            sampler.run(key, init_params=w)
            return sampler.get_samples()

        compiled = jax.pmap(chain).lower(keys, start).compile()
        return lambda: np.asarray(compiled(keys, start))

    return prepare


def dynamax_sampler(cell):
    from dynamax.linear_gaussian_ssm import inference

    def log_likelihood(theta):
        transition, gain, noise = cell.discrete(theta, jnp, jax.scipy.linalg.expm)
        model = inference.make_lgssm_params(
            jnp.array(cell.start),
            jnp.array(cell.start_covariance),
            transition,
            noise,
            jnp.array([[1.0, 0.0]]),
            (theta[4] ** 2 + cell.known_variance) * jnp.eye(1),
            dynamics_input_weights=gain,
            emissions_input_weights=jnp.zeros((1, 2)),
        )
        inputs = jnp.roll(cell.inputs, 1, axis=0)  # its row drives the step that ends there
        return inference.lgssm_filter(model, jnp.array(cell.readings), inputs).marginal_loglik

    def potential(w):
        theta, prior = cell.unwhitened(w, jnp)
        return -(prior + log_likelihood(theta))

    return numpyro_sampler(potential, len(cell.mode))


def plain_expm(matrix, halvings=6, terms=8):
    """Scale and square. PyTensor's own is differentiated through a complex eigendecomposition."""
    result = np.eye(4)
    for k in range(terms, 0, -1):
        result = (matrix / (k * 2**halvings)) @ result + np.eye(4)
    for _ in range(halvings):
        result = result @ result
    return result


def pymc_sampler(cell):
    import pymc as pm
    import pytensor.tensor as pt
    from pymc.sampling.jax import get_jaxified_logp
    from pymc_extras.statespace.filters import StandardFilter

    with pm.Model() as model:
        theta, prior = cell.unwhitened(pm.Flat("w", shape=cell.mode.shape), pt)
        pm.Potential("prior", prior)
        transition, gain, noise = cell.discrete(theta, pt, plain_expm)
        *_, terms = StandardFilter().build_graph(
            data=pt.as_tensor(cell.readings),
            a0=pt.as_tensor(cell.start),
            P0=pt.as_tensor(cell.start_covariance),
            c=pt.specify_shape(cell.inputs @ gain.T, cell.inputs.shape),
            d=pt.zeros(1),
            T=pt.specify_shape(transition, (2, 2)),
            Z=pt.as_tensor(np.array([[1.0, 0.0]])),
            R=pt.eye(2),
            H=(theta[4] ** 2 + cell.known_variance) * pt.eye(1),
            Q=pt.specify_shape(noise, (2, 2)),
        )
        pm.Potential("readings", terms.sum())
    # Its JAX backend has a gradient several times as fast as its Numba backend.
    log_density = get_jaxified_logp(model)
    return numpyro_sampler(lambda w: -log_density([w]), len(cell.mode))


def timed(task, *arguments):
    began = time.perf_counter()
    return task(*arguments), time.perf_counter() - began


def heat_loss(draws):
    lower, median, upper = np.quantile(1 / draws[..., :2].sum(axis=-1), [0.025, 0.5, 0.975])
    return f"{median:.1f} W/K ({lower:.1f} to {upper:.1f})"


def time_rival(build, cell):
    """Return the draws, and the seconds that compiling and sampling took."""
    prepare, building = timed(build, cell)
    for length in LADDER:
        sample, compiling = timed(prepare, length)
        whitened, sampling = timed(sample)
        draws, _ = cell.unwhitened(whitened, np)
        found = diagnose(draws)
        print(f"  {length} draws a chain: {sampling:.1f} s, ESS {found.least_ess:.0f}", flush=True)
        if Criterion.for_size(len(cell.mode)).met(found):
            break
    else:
        print("  (it did not converge; these are the times of its longest run)")
    return draws, building + compiling, sampling


def time_seqcal(job):
    """Time all of `fit`: reading, the choice of timing, the draws, the figures and the checks."""
    runs = [timed(lambda s: seqcal.fit(job.building, job.readings, seed=s), s) for s in range(6)]
    assert all(result.about["converged"] for result, _ in runs)
    draws = runs[-1][0].draws
    resistances = [draws[name] for name in draws if name.startswith("resistance")]
    return np.stack(resistances, axis=-1), runs[0][1], np.median([run[1] for run in runs[1:]])


if __name__ == "__main__":
    rivals = {"dynamax": dynamax_sampler, "pymc": pymc_sampler}
    job = armadillo_job(ARMADILLO_ROWS)
    draws, first, ours = time_seqcal(job)
    print(f"seqcal: {ours:.2f} s, first call {first:.1f} s; {heat_loss(draws)}", flush=True)
    for name in sys.argv[1:] or rivals:
        draws, compiling, later = time_rival(rivals[name], Cell(job))
        print(
            f"{name}: {later:.1f} s, {later / ours:.0f} times as long; "
            f"compiling {compiling:.0f} s; {draws.shape[1]} draws a chain; {heat_loss(draws)}",
            flush=True,
        )
