"""The jobs that users start: fit, run, watch, batch and compare, and the command line."""
