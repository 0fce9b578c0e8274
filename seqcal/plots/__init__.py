"""Plots of a `Run` or a `LogFit`. Each draws on `ax`, or on a new figure, and returns the axes.

A time axis is in the run's own times, seconds or dates, whatever unit its ticks show.
"""

from seqcal.plots.checks import plot_autocorrelation, plot_forecast, plot_periodogram
from seqcal.plots.network import plot_network
from seqcal.plots.priors import plot_prior_posterior
from seqcal.plots.tracks import plot_tracks
from seqcal.plots.window import plot_residuals, plot_window

__all__ = [
    "plot_autocorrelation",
    "plot_forecast",
    "plot_network",
    "plot_periodogram",
    "plot_prior_posterior",
    "plot_residuals",
    "plot_tracks",
    "plot_window",
]
