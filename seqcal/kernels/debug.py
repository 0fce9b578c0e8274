"""The switch that makes kernels check every index. CONTRIBUTING.md says how to use it."""

import os

CHECK_BOUNDS = os.environ.get("SEQCAL_CHECK_BOUNDS", "") not in ("", "0")
