"""Linear models over a whole log, under the marginal likelihood of a Kalman filter."""
