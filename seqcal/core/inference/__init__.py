"""What samplers share: the search for the mode, and coordinates whitened there."""
