"""The form of a result from R: its bytes, with zeros in place of its numbers."""

import base64
import json
import struct
from collections.abc import Callable

import numpy as np

from simstudy.plugins.fields import Answer
from simstudy.plugins.forms import NotWhole
from simstudy.plugins.r.decoding import NotPlain, double_offsets
from simstudy.plugins.r.values import RValue

_MOST_BYTES = 20_000
_MARKER_STEP = 2**-30 * np.pi
_DOUBLE = struct.Struct("d")


def markers(count: int) -> np.ndarray:
    """Return distinct numbers that are small, positive and rising, so that any field takes them."""
    return _MARKER_STEP * np.arange(1, count + 1)


def form_in_r(result: RValue) -> str | None:
    """Return a result's form as text, or None if it is large or holds more than data."""
    if len(result.packed) > _MOST_BYTES:
        return None
    try:
        offsets = double_offsets(result.packed)
    except NotPlain:
        return None
    return base64.b64encode(_filled(result.packed, offsets, [0.0] * len(offsets))).decode()


def rebuilt_in_r(
    form: str, answers: list[Answer], answers_of: Callable[[RValue], list[Answer]]
) -> RValue:
    """Return the result of this form that gave these answers.

    A result with markers in place of its numbers shows where each of them is stored.
    """
    blank = base64.b64decode(form)
    offsets = double_offsets(blank)
    marks = markers(len(offsets)).tolist()
    stored: dict[object, object] = {}
    for marked, real in zip(
        answers_of(RValue(_filled(blank, offsets, marks))), answers, strict=True
    ):
        stored |= dict(zip(_values(marked), _values(real), strict=True))
    numbers = [stored.get(mark) for mark in marks]
    if None in numbers:  # R tells NA from NaN, and a row does not.
        raise NotWhole
    return RValue(_filled(blank, offsets, numbers))


def _values(answer: Answer) -> list:
    return [*answer, *json.loads(answer.extras or "{}").values()]


def _filled(packed: bytes, offsets: list[int], numbers: list) -> bytes:
    filled = bytearray(packed)
    for offset, number in zip(offsets, numbers, strict=True):
        _DOUBLE.pack_into(filled, offset, number)
    return bytes(filled)
