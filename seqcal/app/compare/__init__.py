"""Compare samplers on one log."""
