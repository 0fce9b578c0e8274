"""One window's posterior: a model, its priors and a likelihood, posed as a `Problem`."""
