from .checks import plot_autocorrelation, plot_forecast, plot_periodogram
from .network import plot_network
from .priors import plot_prior_posterior
from .tracks import plot_tracks
from .window import plot_residuals, plot_window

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
