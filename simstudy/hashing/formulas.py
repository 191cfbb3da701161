"""The globals that only a text names, as a model formula names a transformation."""

import re
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import NamedTuple

from simstudy.hashing.findings import Fingerprint
from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.walker import Global


class Mention(NamedTuple):
    """A global that a text names."""

    function: FunctionType  # This function may evaluate the text among its own globals.
    name: str
    fingerprint: Fingerprint


def mentions(reached: Iterable[Fingerprint], given: Iterable[str]) -> list[Mention]:
    """Find the globals that texts name. A parameter or a sample may carry a text anywhere."""
    waiting = list(reached)
    texts = set(given)
    by_namespace: dict[int, FunctionType] = {}
    known: dict[tuple[int, str], Mention] = {}
    while waiting:
        texts.update(*(fingerprint.texts for fingerprint in waiting))
        by_namespace |= {
            id(function.__globals__): function
            for fingerprint in waiting
            for function in fingerprint.functions
        }
        waiting = []
        for namespace_id, function in by_namespace.items():
            for name in sorted(set(_names(texts, function))):
                if (namespace_id, name) not in known:
                    waiting.append(fingerprint(Global(function.__globals__, name)))
                    known[namespace_id, name] = Mention(function, name, waiting[-1])
    return list(known.values())


def _names(texts: set[str], function: FunctionType) -> Iterator[str]:
    namespace = function.__globals__
    for text in texts:
        is_formula = "~" in text or "@" in text
        for word, next_character in re.findall(r"([^\W\d]\w*)([(.]?)", text):
            if word in namespace and not word.startswith("__"):
                is_code = callable(namespace[word]) or isinstance(namespace[word], ModuleType)
                if is_formula or (is_code and (next_character or word == text)):
                    yield word
