"""Everything that a study's results rest on: code, constants, settings, files and libraries."""

import inspect
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType

from simstudy.hashing.files import FileDigests
from simstudy.hashing.findings import Fingerprint
from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.formulas import mentions
from simstudy.hashing.graph import short_hash
from simstudy.hashing.paths import PathNames
from simstudy.hashing.rounding import checksum
from simstudy.hashing.source import module_text
from simstudy.hashing.usercode import imported_names, is_script, is_user_module, note_scripts
from simstudy.plugins.global_state import importing_plugins
from simstudy.plugins.registry import Plugin
from simstudy.staleness.source_listing import source_of
from simstudy.store.records import Constants, PluginRecord
from simstudy.studies.arguments import Arguments
from simstudy.studies.inputs import InputFile, texts_in
from simstudy.studies.study import ResolvedStudy


@dataclass(frozen=True)
class Reach:
    """What one plugin reaches."""

    direct: Fingerprint
    through_parameters: list[Fingerprint]

    @property
    def everything(self) -> list[Fingerprint]:
        return [self.direct, *self.through_parameters]


class Inspection:
    """What a study's plugins reach, as a walk over their code finds it.

    Attributes
    ----------
    modules
        The user's modules that the plugins need, plugin files first; scripts are not among them.
    given_texts
        The texts in the parameters' values.
    """

    def __init__(self, study: ResolvedStudy) -> None:
        self.study = study
        self.files = FileDigests()
        note_scripts()
        objects: dict[str, dict[int, Fingerprint]] = {key: {} for key in study.plugins}
        for plugin, arguments in study.calls:
            objects[plugin.key] |= {
                id(f): f for fingerprints in arguments.objects.values() for f in fingerprints
            }
        # What a function imports is imported here, so that it can be followed.
        with importing_plugins():
            self.reaches = {
                key: Reach(fingerprint(plugin.function), list(objects[key].values()))
                for key, plugin in study.plugins.items()
            }
            self.fingerprints = [
                fingerprint for reach in self.reaches.values() for fingerprint in reach.everything
            ]
            self.given_texts = {text for _, given in study.calls for text in texts_in(given.values)}
            self.mentions = mentions(self.of_users_plugins, self.given_texts)
            self.fingerprints += [mention.fingerprint for mention in self.mentions]
            self.libraries = {
                name for fingerprint in self.fingerprints for name in fingerprint.libraries
            }
            self.modules = self._with_imports(
                [
                    *study.registry.modules,
                    *(module for f in self.fingerprints for module in f.modules.values()),
                ]
            )

    @property
    def of_users_plugins(self) -> list[Fingerprint]:
        """The fingerprints behind the plugins that are not installed ones."""
        users_keys = (key for key, plugin in self.study.plugins.items() if not plugin.version)
        return [fingerprint for key in users_keys for fingerprint in self.reaches[key].everything]

    def record(self, plugin: Plugin, stored: PluginRecord | None = None) -> PluginRecord:
        """Describe a plugin. It keeps its `stored` fingerprint if only rounding has changed."""
        reach = self.reaches[plugin.key]
        # What the plugin files set holds for every plugin, as they share a process.
        settings = {
            name: short_hash(setting) for name, setting in self.study.registry.settings.items()
        }
        files = {file.name: self.files.of(file.paths) for file in self.depends(plugin)}
        besides_code = list(settings.values()), sorted(files.items())
        record = PluginRecord(
            short_hash(reach.direct.digest, *besides_code),
            plugin.origin,
            plugin.version,
            reach.direct.parts | settings | files,
            sorted({text for fingerprint in reach.everything for text in fingerprint.unhashed}),
        )
        record.constants = Constants(
            short_hash(reach.direct.outline, *besides_code),
            *checksum(reach.direct.floats, reach.direct.float_arrays),
        )
        if stored and stored.constants and stored.constants.is_close_to(record.constants):
            record.fingerprint = stored.fingerprint
            record.parts = stored.parts
            record.constants = stored.constants  # Small changes must not add up.
        record.better = plugin.declaration.better
        record.ideal = plugin.declaration.ideal
        paths = PathNames(self.study.root)
        record.description = paths.in_code(inspect.getdoc(plugin.function) or "")
        record.code = paths.in_code(source_of(plugin, reach.direct))
        return record

    def depends(self, plugin: Plugin) -> list[InputFile]:
        """Return the files that a plugin declares, and those of the plugins that it calls."""
        called = (
            function
            for reached in self.reaches[plugin.key].everything
            for function in reached.plugins
        )
        return [file for other in called for file in self.study.finder.declared_by(other)]

    def inputs(self, arguments: Arguments) -> dict[str, str]:
        objects = {
            name: short_hash([fingerprint.digest for fingerprint in fingerprints])
            for name, fingerprints in arguments.objects.items()
        }
        return objects | {name: self.files.of(file.paths) for name, file in arguments.files.items()}

    def _with_imports(self, waiting: Iterable[ModuleType]) -> list[ModuleType]:
        modules: dict[str, ModuleType] = {}
        queue = list(waiting)
        seen = set()
        for module in queue:
            if module in seen or self.is_installed(module.__name__):
                continue
            seen.add(module)
            if not is_user_module(module):
                self.libraries.add(module.__name__.partition(".")[0])
            elif not is_script(module):
                modules[module.__name__] = module
                names = [*imported_names(module_text(vars(module)), module.__package__ or "")]
                names.append(module.__name__.rpartition(".")[0])
                queue += [sys.modules[name] for name in names if sys.modules.get(name)]
        return [module for module in modules.values() if getattr(module, "__file__", None)]

    def is_installed(self, module: str) -> bool:
        return module.partition(".")[0] in self.study.registry.installed_packages
