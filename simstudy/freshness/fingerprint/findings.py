"""What a walk over a plugin finds."""

from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

from simstudy.freshness.fingerprint.caches import Cache
from simstudy.freshness.fingerprint.graph import Named


@dataclass
class Fingerprint:
    digest: str = ""
    parts: dict[str, str] = field(default_factory=dict)  # by function or constant
    unhashed: list[str] = field(default_factory=list)  # each in words
    texts: set[str] = field(default_factory=set)  # which may name files, or functions
    functions: list[FunctionType] = field(default_factory=list)  # the user's own
    constants: list[Named] = field(default_factory=list)  # the globals that those read
    modules: dict[str, ModuleType] = field(default_factory=dict)  # the user's own
    libraries: set[str] = field(default_factory=set)  # top-level import names
    plugins: list[Any] = field(default_factory=list)  # whatever carries a declaration
    generators: list[Named] = field(default_factory=list)
    caches: list[Cache] = field(default_factory=list)
