"""Start a run from the readings that a fit was made of."""

from collections.abc import Sequence

import numpy as np

from seqcal.building.plan import Plan
from seqcal.following.history import History
from seqcal.results.log_fit import LogFit
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError


def earlier_history(
    fit: LogFit, plan: Plan, columns: Sequence[str], first: float, clock: Clock
) -> History:
    """Return a fit's history in these columns. The run's `first` reading must come after it."""
    if not fit.history:
        raise InputError("cannot start from this fit: its folder has lost history.npz")
    stored = History.restored(fit.history)
    theirs = Clock(**fit.about["clock"])
    if theirs.describe() != clock.describe():
        raise InputError(
            f"cannot start from this fit: its times are {theirs.describe()}, "
            f"but these are {clock.describe()}"
        )
    if stored.times[-1] >= first:
        raise InputError(
            f"cannot start from this fit: it ends at {clock.text(stored.times[-1])}, but the "
            f"readings begin at {clock.text(first)}. Give only later ones."
        )
    for name, zone in plan.building.zones.items():
        if zone.columns("co2")[0] not in stored.columns:
            raise InputError(
                f"cannot start from this fit: it did not read the CO2 sensor of {name}"
            )
    known = dict(zip(stored.columns, stored.values.T, strict=True))
    blank = np.full(len(stored.times), np.nan)
    return History(columns, stored.times, np.column_stack([known.get(c, blank) for c in columns]))
