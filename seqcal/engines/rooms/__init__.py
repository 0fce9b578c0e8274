"""People and air in ordinary rooms, by neural posterior estimation. Start at `engine.py`."""
