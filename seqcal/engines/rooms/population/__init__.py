"""The prior of the `rooms` engine: a simulator of ordinary rooms. Start at `floor.py`.

Series have a value a minute, from a midnight on. The networks are trained on these rooms alone, so
any change here calls for new weights.
"""
