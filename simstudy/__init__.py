"""Monte Carlo simulation studies. The public names are listed in `__init__.pyi`."""

from functools import cache

import lazy_loader

from simstudy.util.version import __version__ as __version__

# Names are imported on first use, so that `--help` and plugins do not wait for pandas or dask.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = cache(_load)  # A design looks up `ss.Sample` in every replication.
