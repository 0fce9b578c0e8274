import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import seqcal
from seqcal.core.convergence import diagnose
from seqcal.results.arviz_export import to_arviz

DRAWS = {"airflow[Atm->A]": np.arange(12.0).reshape(4, 3)}


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_finds_the_same_draws_and_diagnostics():
    arviz = pytest.importorskip("arviz")
    building = seqcal.Building(zones={"café/1": seqcal.Zone(40, sensors={"co2": "co2"})})
    co2 = 600 + np.random.default_rng(0).normal(0, 5, 40)
    readings = pd.DataFrame({"time": 60.0 * np.arange(40), "co2": co2})
    sampler = seqcal.get_sampler("ram", steps=2000)
    (estimate,) = seqcal.Estimator(building, sampler=sampler, tracking="paper").update(readings)
    data, table = estimate.to_arviz(), estimate.parameters
    if not arviz.__version__.startswith("0."):
        table = table.rename(lambda name: name.replace("/", "\N{DIVISION SLASH}"))
    assert list(data.posterior.data_vars) == list(table.index)
    ess, r_hat = arviz.ess(data), arviz.rhat(data)
    for name, row in table.iterrows():
        assert data.posterior[name].dims == ("chain", "draw")
        assert float(data.posterior[name].mean()) == pytest.approx(row["mean"])
        assert float(ess[name]) == pytest.approx(row["ess"], rel=0.02)
        assert float(r_hat[name]) == pytest.approx(row["r_hat"], abs=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_constant_chain_and_a_single_chain_are_not_judged_as_arviz_does():
    draws = np.dstack([np.ones((1, 400)), np.random.default_rng(0).normal(size=(1, 400))])
    ess, _, r_hat = diagnose(draws)
    assert np.isnan(ess[0])
    assert r_hat[1] < 1.02


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.filterwarnings("error::UserWarning")
def test_more_chains_than_draws_are_taken_as_they_are():
    """CI runs this with ArviZ 0.x and with 1.x."""
    pytest.importorskip("arviz")
    np.testing.assert_equal(to_arviz(DRAWS).posterior["airflow[Atm->A]"].values, *DRAWS.values())


def test_without_arviz_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(seqcal.InputError, match=r"seqcal\[arviz\]"):
        to_arviz(DRAWS)


@pytest.mark.parametrize(
    "draws", [{}, {"x": np.zeros(5)}, {**DRAWS, "x": np.zeros((4, 2))}, {"draw": np.zeros((2, 5))}]
)
def test_what_arviz_would_garble_is_refused(draws):
    with pytest.raises(seqcal.InputError):
        to_arviz(draws)


def test_arviz_is_imported_only_when_used():
    script = "import sys, seqcal.results.arviz_export; sys.exit('arviz' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
