import pandas as pd
import pytest
from buildings import room

import seqcal as sc


@pytest.fixture(autouse=True)
def no_views(monkeypatch):
    """Leave out the picture and the report, which take long and have tests of their own."""
    monkeypatch.setattr(sc.Run, "write_views", lambda run, out: None)


@pytest.fixture(params=["paper", "adaptive"])
def tracking(request):
    return request.param


@pytest.fixture(scope="session")
def estimator():
    """Make a quick estimator of one room."""

    def make(building=None, **changes):
        settings = {
            "sampler": sc.get_sampler("laplace", draws=200),
            "windows": sc.Sliding(12, 6),
            "tracking": "paper",
            "horizon": 4,
        }
        return sc.Estimator(building or room(), **{**settings, **changes})

    return make


@pytest.fixture(scope="session")
def same():
    """Assert that runs or lists of estimates are equal, but for what depends on the moment."""

    def table(result, name):
        if isinstance(result, sc.Run):
            joined = getattr(result, "window_changes" if name == "changes" else name)
        else:
            joined = pd.concat([estimate.tables[name] for estimate in result], ignore_index=True)
        return joined.drop(columns=joined.filter(regex="^seconds|^forecast_nrmse").columns)

    def same(found, expected, rtol=0.0):
        assert len(table(expected, "windows"))
        for name in ("windows", "estimates", "forecasts", "reconstructions", "rooms", "changes"):
            pair = table(found, name), table(expected, name)
            pd.testing.assert_frame_equal(
                *pair, check_exact=not rtol, **{"rtol": rtol} if rtol else {}
            )

    return same
