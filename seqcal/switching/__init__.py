"""A whole log at once: occupancy and airing as a hidden Markov chain, summed out zone by zone."""
