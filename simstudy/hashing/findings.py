"""What a walk over a plugin finds."""

from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from simstudy.hashing.caches import Memo
from simstudy.hashing.graph import Named


@dataclass
class Fingerprint:
    """A plugin's digest, and all that was found in the code and data that it reaches."""

    digest: str = ""  # The digest is taken with the memos empty.
    in_memos: str = ""  # This is a digest of what the memos hold.
    outline: str = ""  # This digest leaves out the floating-point values, which are listed next.
    floats: list[float] = field(default_factory=list)
    float_arrays: list[np.ndarray] = field(default_factory=list)
    parts: dict[str, str] = field(default_factory=dict)
    unhashed: list[str] = field(default_factory=list)
    texts: set[str] = field(default_factory=set)  # Texts may name files or functions.
    # Only the user's own functions are listed.
    functions: list[FunctionType] = field(default_factory=list)
    # These are the globals that the functions read.
    constants: list[Named] = field(default_factory=list)
    modules: dict[str, ModuleType] = field(default_factory=dict)
    libraries: set[str] = field(default_factory=set)
    plugins: list[Any] = field(default_factory=list)
    generators: list[Named] = field(default_factory=list)
    has_sets: bool = False  # Sets of numbers do not count, as their order is always the same.
    memos: list[Memo] = field(default_factory=list)

    @property
    def exact(self) -> str:
        """Return a digest that leaves nothing out."""
        return self.digest + self.in_memos
