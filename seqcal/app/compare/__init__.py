"""Compare samplers or engines on one log."""
