import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import dates
from matplotlib.figure import Figure
from report.made_up import HOSTILE, made_up, troubled

from seqcal import InputError, get_scenario
from seqcal.plots import (
    plot_network,
    plot_prior_posterior,
    plot_residuals,
    plot_tracks,
    plot_window,
)
from seqcal.report.layout import arrange
from seqcal.report.plots.style import lend_fonts, plain

PLOTS = [
    plot_network,
    plot_prior_posterior,
    plot_residuals,
    plot_window,
    lambda run, ax: plot_tracks(run, "occupancy", ax=ax),
]


@pytest.fixture
def ax():
    return Figure(figsize=(5, 3), dpi=40).subplots()


def drawn(ax, linestyle="-", marker=None):
    return [
        line
        for line in ax.lines
        if line.get_linestyle() == linestyle and marker in (None, line.get_marker())
    ]


def keys(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("plot", PLOTS)
def test_any_name_is_drawn_without_a_warning(plot, ax):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert plot(made_up(HOSTILE, 1, start="2024-01-08", size=4), ax=ax) is ax
        ax.figure.savefig(io.BytesIO())
    texts = " ".join(text.get_text() for text in ax.figure.findobj(type(ax.title)))
    assert "_hall" in texts
    assert r"\$a^{b\$" in texts
    assert "simulated data" in texts


@settings(max_examples=15)
@given(st.text(max_size=12))
def test_plain_text_can_always_be_drawn(name):
    ax = Figure(dpi=20).subplots()
    text = ax.text(0, 0, plain(f"a{name}"))
    lend_fonts(ax)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert text.get_window_extent().width > 0


def test_tracks_show_the_estimates_and_what_is_wrong_with_them(ax):
    plot_tracks(troubled(), "occupancy[A]", {"occupancy[A]": 2.5}, ax)
    np.testing.assert_array_equal(drawn(ax)[0].get_xdata(), 2340 + 600 * np.arange(8))
    np.testing.assert_array_equal(drawn(ax)[0].get_ydata(), [0, 0, 2, 2, np.nan, 0, 0, 0])
    assert list(drawn(ax, "None", "x")[0].get_xdata()) == [4140]
    assert set(drawn(ax, "--")[0].get_ydata()) == {2.5}
    assert keys(ax) == ["A", "hardly informed", "not converged", "truth"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (min)", "Occupancy (people)")
    assert ax.xaxis.get_major_formatter()(3600, 0) == "60"


def test_tracks_stop_at_a_gap_and_keep_their_dates(ax):
    run = made_up(start="2024-01-08 08:00", zone="Europe/Oslo", gap_before=4)
    x = drawn(plot_tracks(run, "capacitance", ax=ax))[0].get_xdata()
    assert list(np.flatnonzero(np.isnan(x))) == [4]
    assert x[0] == pytest.approx(dates.date2num(pd.Timestamp("2024-01-08 08:39")), abs=1e-6)
    assert len(ax.collections[0].get_paths()) == 2


def test_a_scenario_gives_the_truth_of_dependent_flows_too(ax):
    run = made_up(["A", "H1"], 14, size=4)
    plot_tracks(run, ["airflow[A->H1]"], get_scenario("eight-zone"), ax)
    assert drawn(ax, "--")[0].get_ydata() == pytest.approx(0.01)
    ax.clear()
    plot_tracks(run, "occupancy[A]", get_scenario("eight-zone"), ax)
    times, people = drawn(ax, "--")[0].get_data()
    assert times[np.argmax(people == 0)] == 7200


def test_a_window_has_its_fit_its_forecast_and_the_later_readings(ax):
    plot_window(made_up(), 6, "B", "co2", ax)
    minutes = np.arange(60, 140)
    np.testing.assert_array_equal(drawn(ax)[0].get_ydata(), 600 + 2 * minutes[:40])
    np.testing.assert_array_equal(drawn(ax, "--")[0].get_ydata(), 600 + 2 * minutes[39:])
    np.testing.assert_array_equal(drawn(ax, "None")[1].get_xdata(), 60 * minutes[40:50])
    assert (ax.get_title(), ax.get_ylabel()) == ("Window 6, 60 to 99 min", "CO2 (ppm)")


def test_residuals_are_readings_minus_the_fit(ax):
    plot_residuals(troubled(), 3, "A", ax=ax)
    assert ax.lines[0].get_ydata() == pytest.approx(10.5 * np.sin(np.arange(30, 70) ** 2))
    assert "NOT CONVERGED" in ax.get_title()


def test_posterior_is_scaled_to_the_prior_only_if_units_differ(ax):
    plot_prior_posterior(made_up(), "occupancy", 2, ax)
    assert list(ax.lines[0].get_xdata()) == [2, 3]
    ax.clear()
    plot_prior_posterior(made_up(), window=2, ax=ax)
    assert ax.lines[0].get_xdata() == pytest.approx(0.25)


def test_arrows_follow_the_air_and_an_uninformed_occupancy_is_not_a_number(ax):
    run = troubled()
    backwards = run.estimates["parameter"] == "airflow[A->B]"
    run.estimates.loc[backwards, ["mean", "lower", "upper"]] = -0.015, -0.02, -0.01
    plot_network(run, 4, ax)
    arrows = {
        arrow.get_gid(): arrow.get_arrowstyle().arrow for arrow in ax.patches if arrow.get_gid()
    }
    assert arrows == {"airflow[Atm->A]": "-|>", "airflow[A->B]": "<|-", "airflow[B->Atm]": "-|>"}
    assert {"A\n?", "B\n3.0", "15", "Atm\n20"} <= {text.get_text() for text in ax.texts}


@given(st.lists(st.integers(0, 99), max_size=12), st.integers(0, 3))
def test_no_two_nodes_overlap(parents, loners):
    links = [
        {"between": [f"{p % (i + 1)}", f"{i + 1}"], "parameter": ""} for i, p in enumerate(parents)
    ]
    volumes = dict.fromkeys(map(str, range(len(parents) + 1 + loners)), 1)
    network = {"volumes": volumes, "masses": [], "openings": links, "exchanges": [], "walls": []}
    points = np.array(list(arrange(network)[0].values()))
    distances = np.linalg.norm(points - points[:, None], axis=-1) + np.eye(len(points))
    assert distances.min() > 0.4  # a node's diameter


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda run: plot_tracks(run, "ocupancy"), "Did you mean 'occupancy'"),
        (lambda run: plot_tracks(run, []), "at least one"),
        (lambda run: plot_tracks(run, ["occupancy", "airflow"]), "different units"),
        (lambda run: plot_tracks(run, "occupancy", {"occupancy[A]": [1, 2]}), "Series"),
        (lambda run: plot_window(run, 8), "no window 8; choose from 0 to 7"),
        (lambda run: plot_window(run, -9), "no window -9"),
        (lambda run: plot_window(run, zones="a"), "unknown zone 'a'. Did you mean 'A'"),
        (lambda run: plot_residuals(run, quantity="temp"), "Did you mean 'temperature'"),
        (lambda run: plot_network(evolve(run, about={"network": None})), "no building"),
        (lambda run: plot_window(run.with_tables(windows=run.windows[:0])), "no finished window"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(made_up(size=4))


@pytest.mark.slow
def test_writing_files_leaves_pyplot_alone(tmp_path, request):
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); from report.made_up import made_up;"
        "made_up('ABCDEFGHIJ', 2, size=4).save(sys.argv[2]);"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    tests = request.path.parents[1]
    # Matplotlib 3.9 calls pyparsing by deprecated names.
    strict = ["-W", "error", "-W", "ignore::DeprecationWarning"]
    subprocess.run([sys.executable, *strict, "-c", script, tests, tmp_path], check=True)
    assert (tmp_path / "tracks.png").read_bytes().startswith(b"\x89PNG")
