"""Guess from a log which rooms it covers, and draft a building file for them."""
