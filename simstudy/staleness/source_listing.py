"""A plugin's source as its author wrote it, which the manifest keeps for the report."""

import inspect
import textwrap
from contextlib import suppress
from typing import Any

from simstudy.hashing.findings import Fingerprint
from simstudy.plugins.r.functions import RFunction
from simstudy.plugins.registry import Plugin

_MOST_CHARACTERS = 20_000


def source_of(plugin: Plugin, reach: Fingerprint) -> str:
    """Return a plugin's source, with that of the user's functions that it calls."""
    sources = [plugin.function.source] if isinstance(plugin.function, RFunction) else []
    functions: list[Any] = [plugin.function, *([] if plugin.version else reach.functions)]
    for function in functions:
        with suppress(OSError, TypeError, SyntaxError):
            text = inspect.getsource(function)
            if not any(text in source for source in sources):
                sources.append(text)
    whole = "\n\n".join(textwrap.dedent(source).rstrip() for source in sources)
    return whole[:_MOST_CHARACTERS] + "\n…" * (len(whole) > _MOST_CHARACTERS)
