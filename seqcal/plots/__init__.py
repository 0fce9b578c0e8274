"""Plots of a `Run` or a `LogFit`. Each draws on `ax`, or on a new figure, and returns the axes.

A time axis is in the run's own times, seconds or dates, whatever unit its ticks show.
"""

from lazy_loader import attach_stub

# Reports use this package's tables and names, and should not wait for Matplotlib.
__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
