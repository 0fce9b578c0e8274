"""Plots of a run or a fit. Each takes an optional `ax`, and returns the Matplotlib axes."""

from seqcal.report.plots.checks import plot_autocorrelation, plot_forecast, plot_periodogram
from seqcal.report.plots.network import plot_network
from seqcal.report.plots.priors import plot_prior_posterior
from seqcal.report.plots.tracks import plot_tracks
from seqcal.report.plots.window import plot_residuals, plot_window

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
