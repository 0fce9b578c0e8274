"""People and airing in ordinary rooms, as a switching state-space model of the CO2."""
