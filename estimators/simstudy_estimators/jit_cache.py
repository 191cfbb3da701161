"""A cache of compiled code that several kinds of node can share. It uses numba's private parts."""

import hashlib
from contextlib import suppress
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching, codegen


def _processor() -> str:
    """Return the name and the features of the processor that numba compiles for."""
    name, features = (getattr(numba.config, option) for option in ("CPU_NAME", "CPU_FEATURES"))
    features = codegen.get_host_cpu_features() if features is None else features
    return f"{name or binding.get_host_cpu_name()},{features}"


class _PerProcessorFiles(caching.CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        """Add the processor to the file's name.

        numba numbers the files of all processors together, so one node could load another's code.
        """
        digest = hashlib.blake2b(_processor().encode(), digest_size=6).hexdigest()
        return super().get_filename_base(f"{fullname}-{digest}", abiflags)


class Cache(caching.FunctionCache):
    """A cache whose faults, such as a full quota or a cut-off file, cannot fail a replication."""

    _impl_class = _PerProcessorFiles

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
