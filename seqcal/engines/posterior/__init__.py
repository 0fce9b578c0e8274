"""One window's posterior: a model, its priors and a likelihood, put together as a `Problem`."""
