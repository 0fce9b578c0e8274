"""The samplers' checks. Tolerances are five Monte Carlo errors, plus a slack if approximate."""

from collections.abc import Callable, Sequence

import numpy as np

from seqcal.core.convergence import diagnose
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.testing import cases
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_ERRORS = 5.0
_FEWEST = 200  # effective draws; with fewer, the tolerances would let a bias pass
_SLACK = 0.5  # sd of a mean, and share of a variance, for an approximate sampler off a Gaussian


def _require(condition: object, sampler: Sampler, fault: str) -> None:
    if not condition:  # not `assert`, which python -O removes
        raise AssertionError(f"{type(sampler).__name__} {fault}")


def _run(sampler: Sampler, problems: Sequence[Problem], seed: int = 0) -> Samples:
    """Sample windows in turn, and check the form of each answer."""
    carry: Carry = {}
    for problem, rng in zip(
        problems, np.random.default_rng(seed).spawn(len(problems)), strict=True
    ):
        given = {name: values.copy() for name, values in carry.items()}
        samples = sampler.sample(problem, rng, carry)
        kept = all(np.array_equal(carry[name], given[name], equal_nan=True) for name in given)
        _require(kept, sampler, "changed the carry that it was given")
        _require(isinstance(samples, Samples), sampler, "did not return Samples")
        draws = samples.draws
        shape = f"(chains, draws, {problem.size})"
        shaped = draws.ndim == 3 and draws.shape[2] == problem.size
        _require(shaped, sampler, f"returned shape {draws.shape}, not {shape}")
        _require(np.isfinite(draws).all(), sampler, "returned draws that are not finite")
        inside = (draws >= problem.lower) & (draws <= problem.upper)
        _require(inside.all(), sampler, "returned draws outside the bounds")
        carry = {name: np.asarray(values) for name, values in samples.carry.items()}
        numeric = all(values.dtype.kind in "biuf" for values in carry.values())
        _require(numeric, sampler, "carried something that is not an array of numbers")
    return samples


def _compare(
    sampler: Sampler, draws: Floats, mean: Floats, covariance: Floats, slack: float = 0.0
) -> None:
    """Compare first and second moments, along the parameters and along the principal axes."""
    sd = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / sd / sd[:, None])
    z = (draws - mean) / sd
    for kind, standard in (("parameter", z), ("principal axis", z @ axes / np.sqrt(variances))):
        for moment, series, true in (("mean", standard, 0), ("variance", standard**2, 1)):
            ess = diagnose(series).bulk_ess
            _require(
                ess.min() >= _FEWEST,
                sampler,
                f"gave {ess.min():.0f} effective draws of a {moment}; {_FEWEST} are needed",
            )
            # A sampler must not buy itself a wide tolerance with wild draws.
            spread = np.minimum(series.std(axis=(0, 1)), 2.0)
            found = series.mean(axis=(0, 1))
            allowed = _ERRORS * spread / np.sqrt(ess) + slack
            worst = int(np.argmax(np.abs(found - true) / allowed))
            _require(
                abs(found[worst] - true) <= allowed[worst],
                sampler,
                f"is biased: the standardised {moment} of {kind} {worst} is {found[worst]:.3f}, "
                f"not {true} ± {allowed[worst]:.3f}",
            )


def _recover(sampler: Sampler, case: cases.Case, slack: float = 0.0) -> Floats:
    draws = _run(sampler, [case.problem]).draws
    _compare(sampler, draws, case.mean, case.covariance, 0.0 if sampler.exact else slack)
    return draws


def _filter(sampler: Sampler, case: cases.Filtering) -> None:
    samples = _run(sampler, case.windows)
    _require(samples.final_states is not None, sampler, "is a filter, but gave no final_states")
    draws = np.dstack([np.asarray(samples.final_states), samples.draws[..., 2:]])
    _compare(sampler, draws, case.mean, case.covariance)


def states_its_kind(sampler: Sampler) -> None:
    """It says whether it is exact. A filter refuses a problem that has no state space."""
    stated = isinstance(getattr(sampler, "exact", None), bool)
    _require(stated, sampler, "must set `exact` to True or False")
    if sampler.sequential:
        try:
            _run(sampler, [cases.regression().problem])
        except InputError:
            return
        _require(False, sampler, "must raise InputError for a problem with no state space")


def linear_gaussian(sampler: Sampler) -> None:
    """It finds a closed-form posterior. A filter must use each overlapping reading once."""
    if sampler.sequential:
        _filter(sampler, cases.tanks())
    else:
        _recover(sampler, cases.regression())


def badly_scaled(sampler: Sampler) -> None:
    """It finds correlated parameters whose spreads differ by eight orders of magnitude."""
    if sampler.sequential:
        _filter(sampler, cases.tanks(scale=(1e-4, 1e4)))
    else:
        _recover(sampler, cases.badly_scaled())


def bounds(sampler: Sampler) -> None:
    """It stays within bounds that cut through the posterior, and finds what is left."""
    if not sampler.sequential:
        _recover(sampler, cases.bounded(), _SLACK)
        return
    free = cases.tanks()
    least = free.mean[2]
    sd = np.sqrt(free.covariance[2, 2])
    above = (_run(sampler, cases.tanks(least_inflow=least).windows).draws[..., 2] - least) / sd
    found, true = above.mean(), np.sqrt(2 / np.pi)  # of a half-normal
    _require(abs(found - true) < 1, sampler, f"is {found:.2f} sd from a bound, not {true:.2f}")


def not_a_number(sampler: Sampler) -> None:
    """It takes a NaN density for zero. A filter skips NaN readings."""
    if sampler.sequential:
        _filter(sampler, cases.tanks(missing=0.3))
    else:
        draws = _recover(sampler, case := cases.holed(), _SLACK)
        possible = np.isfinite(case.problem.log_densities(draws.reshape(-1, 2)))
        _require(possible.all(), sampler, "returned draws where the density is NaN")


def same_seed(sampler: Sampler) -> None:
    """One seed gives one result and another gives another, also from what a window carried."""
    windows = cases.tanks().windows[:2]
    if not sampler.sequential:  # a later window may have other parameters
        windows = [
            cases.gaussian(np.ones(size), np.eye(size), initial=2).problem for size in (1, 2)
        ]
    first, again, other = (_run(sampler, windows, seed).draws for seed in (1, 1, 2))
    _require(np.array_equal(first, again), sampler, "gave two results for one seed")
    _require(not np.array_equal(first, other), sampler, "gave one result for two seeds")


CHECKS: tuple[Callable[[Sampler], None], ...] = (
    states_its_kind,
    linear_gaussian,
    badly_scaled,
    bounds,
    not_a_number,
    same_seed,
)


def check_sampler(sampler: Sampler) -> None:
    """Run every check in `CHECKS`."""
    for check in CHECKS:
        check(sampler)
