"""With SEQCAL_CHECK_BOUNDS, every way of reaching outside an array is caught."""

import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from seqcal.kernels.jit import entry
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.vector import load, store, total
from seqcal.util.arrays import Floats, Ints


class Arrays(Record):
    floats: Floats
    ints: Ints


@entry
def touch(arrays, plain, way, i):
    if way == 0:
        return arrays.floats[i]
    if way == 1:
        arrays.ints[i] += 1
    if way == 2:
        at(at(plain, 20), -20)[i] = 1.0
    if way == 3:
        return total(load(arrays.floats, i))
    if way == 4:
        store(at(plain, 0), i, load(arrays.floats, 0))
    return 0.0


arrays = Arrays(floats=scratch(10), ints=np.zeros(10))
for way in range(5):
    allowed = []
    for i in range(-2, 13):
        try:
            touch(arrays, np.zeros(10), way, i)
            allowed.append(i)
        except IndexError as error:
            message = str(error)
    print(min(allowed), max(allowed), message)
"""


def test_an_index_outside_an_array_is_an_error_that_names_the_kernel(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    variables = os.environ | {"SEQCAL_CHECK_BOUNDS": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    message = "index out of bounds in __main__.touch"
    assert done.stdout.splitlines() == [f"0 9 {message}"] * 3 + [f"0 2 {message}"] * 2, done.stderr
