"""Matplotlib figures. `seqcal.plots` names the public ones."""
