"""The start of simstudy's own processes: `python -m simstudy.util.launch MODULE ARGUMENTS`."""

import gc
import sys
from importlib import import_module


def command_for(module: str, *arguments: str) -> list[str]:
    """Return the command that calls this module's `main` with these arguments."""
    return [sys.executable, "-P", "-m", "simstudy.util.launch", module, *arguments]


if __name__ == "__main__":
    # Looking for cycles among the libraries' objects would take a fifth of the time to start.
    gc.set_threshold(100_000)
    import_module(sys.argv[1]).main(*sys.argv[2:])
    gc.freeze()
