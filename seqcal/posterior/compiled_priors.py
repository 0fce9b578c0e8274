"""Pack a window's priors for the compiled kernels."""

from typing import NamedTuple

import numpy as np

from seqcal.core.prior_table import PriorTable
from seqcal.kernels.priors import Priors
from seqcal.kernels.record import scratch
from seqcal.posterior.memory_prior import MemoryPrior
from seqcal.util.arrays import Ints


class Anchors(NamedTuple):
    """Initial states that are normal around a sensor's first reading, with that sensor's noise."""

    slots: Ints
    sensors: Ints


def packed_priors(
    table: PriorTable,
    memory: MemoryPrior,
    anchors: Anchors,
    anchor_columns: Ints,
    constant: float = 0.0,
) -> Priors:
    """`anchor_columns` are where the kernel keeps each anchor's variance. `constant` is added."""
    lognormals = np.flatnonzero(table.lognormal)
    return Priors(
        size=len(table.lower),
        constant=constant - table.log_normaliser.sum(),
        lower=table.lower,
        upper=table.upper,
        mean=table.mean,
        precision=np.where(table.lognormal, 0.0, table.precision),
        lognormals=len(lognormals),
        lognormal_slot=lognormals,
        lognormal_mean=table.mean[lognormals],
        lognormal_precision=table.precision[lognormals],
        anchors=len(anchors.slots),
        anchor_slot=anchors.slots,
        anchor_column=anchor_columns,
        anchor_value=table.mean[anchors.slots],
        remembered=len(memory.slots),
        memory_slot=memory.slots,
        memory_scale=memory.scales,
        memory_centre=memory.centre,
        memory_information=memory.information,
        memory_row=memory.matrix.indptr,
        memory_column=memory.matrix.indices,
        memory_matrix=memory.matrix.data,
        shift=scratch(0),
    )
