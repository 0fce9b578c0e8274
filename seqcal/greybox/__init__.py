"""A linear model fitted to a whole log, under the Kalman likelihood."""
