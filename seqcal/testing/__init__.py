"""The contracts that every sampler and every engine pass, in a third party's tests as in seqcal's.

    @pytest.mark.parametrize("check", seqcal.testing.CHECKS)
    def test_contract(check):
        check(MySampler())

`ENGINE_CHECKS` are used in the same way. Each check raises `AssertionError` with the reason.
None needs pytest.
"""

from seqcal.testing.engines import ENGINE_CHECKS, check_engine
from seqcal.testing.samplers import CHECKS, check_sampler

__all__ = ["CHECKS", "ENGINE_CHECKS", "check_engine", "check_sampler"]
