"""Sequential Bayesian estimation in state-space models, and in buildings above all.

The public names are listed in `__init__.pyi` and described in docs/api.md. They load on first use,
so that the command line starts at once.
"""

from importlib import import_module
from importlib.util import find_spec
from os.path import dirname
from typing import Any

from lazy_loader import attach_stub

from seqcal.util.user_dirs import stand_in_for_home

stand_in_for_home()

# Python started in a checkout finds this folder before an installed copy, and here `backends` and
# `scenarios` lie beside it.
if find_spec(f"{__name__}.backends") is None:
    __path__.append(dirname(__path__[0]))

_load, __dir__, __all__ = attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("seqcal")
    return _load(name)
