"""What a jumping parameter does at a row of a window."""

STAY = 0  # it keeps its level
ZERO = 1  # it goes to zero
FREE = 2  # it goes to a new level
KEPT = 3  # at the first row only: it takes the level that earlier windows found
