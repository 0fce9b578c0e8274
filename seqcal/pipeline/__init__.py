"""The path of the readings: intake, windows, screening, inference, forecasts and tables."""
