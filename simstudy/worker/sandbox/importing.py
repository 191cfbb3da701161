"""Importing the user's modules from the text that the driver read when the run began."""

import __future__

import ast
import importlib.abc
import importlib.util
import os
import pickle
import sys
import traceback
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import ModuleType

from simstudy.hashing.usercode import loaded_texts
from simstudy.util.errors import error_text
from simstudy.worker.job import Source

_STUB = "from simstudy.worker.sandbox.importing import join\njoin(__name__, __file__)\n"
_SAVED = "sources.pickle"


class ShippedModules(importlib.abc.MetaPathFinder):
    """An importer of the modules that the driver shipped.

    Attributes
    ----------
    forgiven
        Modules whose import goes on past an error, such as a data file that this machine lacks.
    errors
        The first such error of each.
    """

    def __init__(self, sources: Mapping[str, Source], forgiven: Collection[str]) -> None:
        self.sources = {name: Source(*source) for name, source in sources.items()}
        self.forgiven = forgiven
        self.errors = list[str]()

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if (source := self.sources.get(name)) is None:
            return None
        folders = [os.path.dirname(source.file)] if source.is_package else None
        return importlib.util.spec_from_file_location(
            name, source.file, loader=_Loader(name, self), submodule_search_locations=folders
        )

    @contextmanager
    def installed(self, scratch: Path) -> Iterator[None]:
        """Put these modules in the place of their namesakes, here and in child processes."""
        (scratch / _SAVED).write_bytes(pickle.dumps(self))
        for name in self.sources:
            (scratch / f"{name.partition('.')[0]}.py").write_text(_STUB)
        hidden = {name: sys.modules.pop(name) for name in self.sources if name in sys.modules}
        sys.meta_path.insert(0, self)
        sys.path.insert(0, str(scratch))
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            sys.path.remove(str(scratch))
            for name, source in self.sources.items():
                sys.modules.pop(name, None)
                loaded_texts.pop(source.file, None)
            sys.modules.update(hidden)


def join(name: str, stub: str) -> None:
    """Import the real module in place of its stub, in a process that a plugin started."""
    sys.meta_path.insert(0, pickle.loads(Path(stub).with_name(_SAVED).read_bytes()))
    del sys.modules[name]
    importlib.import_module(name)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, shipped: ShippedModules) -> None:
        super().__init__(name, shipped.sources[name].file)
        self._shipped = shipped

    def get_source(self, fullname: str) -> str:
        return self._shipped.sources[self.name].text

    def exec_module(self, module: ModuleType) -> None:
        text = loaded_texts[self.path] = self.get_source(self.name)
        try:
            exec(compile(text, self.path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            if self.name not in self._shipped.forgiven:
                raise
            self._shipped.errors.append(error_text(error))
            frames = traceback.walk_tb(error.__traceback__)
            self._go_on(module, next((n for f, n in frames if f.f_globals is vars(module)), 0))

    def _go_on(self, module: ModuleType, failed_line: int) -> None:
        """Run the statements after one that failed, since they may make settings."""
        is_lazy = vars(module).get("annotations") is __future__.annotations
        flags = __future__.annotations.compiler_flag if is_lazy else 0
        for statement in ast.parse(self.get_source(self.name)).body:
            if statement.lineno > failed_line:
                alone = ast.Module([statement], [])
                with suppress(Exception, SystemExit):
                    exec(compile(alone, self.path, "exec", flags, dont_inherit=True), vars(module))
