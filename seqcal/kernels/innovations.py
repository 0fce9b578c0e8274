"""Run many series through the per-sensor filter of `ProcessNoise`, whose gains they all share."""

from seqcal.kernels.jit import entry
from seqcal.util.arrays import Floats


@entry
def standardise(
    deviations: Floats, fades: Floats, gains: Floats, scales: Floats, errors: Floats
) -> None:
    """Turn (series, rows, sensors) deviations into their standardised innovations, in place.

    `fades` and `gains` are (2, rows, sensors): of the model's error, and of the mixing error.
    `errors` is working memory for those two, (2, sensors).
    """
    count, rows, sensors = deviations.shape
    model = errors[0]
    mixing = errors[1]
    for series in range(count):
        for k in range(rows):
            for i in range(sensors):
                expected_model = fades[0, k, i] * model[i] if k else 0.0
                expected_mixing = fades[1, k, i] * mixing[i] if k else 0.0
                innovation = deviations[series, k, i] - expected_model - expected_mixing
                model[i] = expected_model + gains[0, k, i] * innovation
                mixing[i] = expected_mixing + gains[1, k, i] * innovation
                deviations[series, k, i] = scales[k, i] * innovation
