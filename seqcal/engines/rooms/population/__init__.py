"""The prior of the `rooms` engine: a simulator of ordinary rooms. Start at `room.py`.

Series have a value a minute, from a midnight on. The network is trained on these rooms alone, so
any change here calls for new weights.
"""
