"""Searches for single bytes in much text, where numpy is many times quicker than Arrow."""

import numpy as np
import pyarrow as pa

_BLOCK_BYTES = 100_000


def count_line_ends(content: bytes) -> int:
    data = np.frombuffer(content, np.uint8)
    blocks = (data[start : start + _BLOCK_BYTES] for start in range(0, len(data), _BLOCK_BYTES))
    return sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)


def has_character(texts: pa.ChunkedArray, character: str) -> bool:
    """Return whether any of the texts has this ASCII character."""
    return any((_bytes_of(chunk) == ord(character)).any() for chunk in texts.chunks)


def may_have_spaces(texts: pa.ChunkedArray) -> bool:
    """Return whether any of the texts has a space, a control character, or one beyond ASCII."""
    return any((_bytes_of(chunk) <= ord(" ")).any() for chunk in texts.chunks)


def with_character_replaced(texts: pa.ChunkedArray, old: str, new: str) -> pa.ChunkedArray:
    """Replace one ASCII character with another."""
    chunks = []
    for chunk in filter(len, texts.chunks):
        offsets = _offsets_of(chunk)
        data = _bytes_of(chunk).tobytes().translate(bytes.maketrans(old.encode(), new.encode()))
        buffers = map(pa.py_buffer, (offsets - offsets[0], data))
        chunks.append(pa.StringArray.from_buffers(len(chunk), *buffers))
    return pa.chunked_array(chunks, pa.string())


def _offsets_of(texts: pa.StringArray) -> np.ndarray:
    return np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)


def _bytes_of(texts: pa.StringArray) -> np.ndarray:
    """Return a view of the texts' bytes, in which those beyond ASCII are negative."""
    if not len(texts):
        return np.zeros(0, np.int8)
    offsets = _offsets_of(texts)
    return np.frombuffer(texts.buffers()[2] or b"", np.int8)[offsets[0] : offsets[-1]]
