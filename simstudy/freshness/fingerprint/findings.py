"""What a walk over a plugin finds."""

from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

from simstudy.freshness.fingerprint.graph import Named
from simstudy.freshness.fingerprint.memos import Memo


@dataclass
class Fingerprint:
    digest: str = ""  # with the memos empty
    in_memos: str = ""  # a digest of what they hold, if anything
    parts: dict[str, str] = field(default_factory=dict)  # by function or constant
    unhashed: list[str] = field(default_factory=list)  # each in words
    rehashed: set[str] = field(default_factory=set)  # the parts that format 2 hashed otherwise
    texts: set[str] = field(default_factory=set)  # which may name files, or functions
    functions: list[FunctionType] = field(default_factory=list)  # the user's own
    constants: list[Named] = field(default_factory=list)  # the globals that those read
    modules: dict[str, ModuleType] = field(default_factory=dict)  # the user's own
    libraries: set[str] = field(default_factory=set)  # top-level import names
    plugins: list[Any] = field(default_factory=list)  # whatever carries a declaration
    generators: list[Named] = field(default_factory=list)
    memos: list[Memo] = field(default_factory=list)

    @property
    def exact(self) -> str:
        """A digest that leaves nothing out."""
        return self.digest + self.in_memos
