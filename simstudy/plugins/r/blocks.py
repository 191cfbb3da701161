"""Running a block of whole replications inside R, in one exchange."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from simstudy.plugins.r.encoding import Integers, RList
from simstudy.plugins.r.functions import generator_states
from simstudy.plugins.r.process import Notice, OpenedFile, RError, current
from simstudy.plugins.r.values import ESTIMATE_FIELDS


@dataclass(frozen=True)
class BlockResult:
    """What each call that was made gave. Calls are numbered from 0.

    Attributes
    ----------
    values
        A design's truth, or an estimator's or a score's result, in R's binary form. It is empty
        where the call failed, or had nothing to work on.
    """

    values: list[bytes]
    seconds: np.ndarray
    errors: dict[int, RError]
    notices: dict[int, list[Notice]]
    files: list[OpenedFile]


def run_block(
    plugins: list[dict[str, Any]],
    steps: list[int],
    states: list[bytes],
    seconds: float,
    on_call: Callable[[int], None],
) -> BlockResult:
    """Call the plugins that `steps` numbers, in turn. No replication starts after `seconds`.

    `on_call` is now and then given the number of the call in progress.
    """

    def on_progress(started: int) -> None:
        if started:
            on_call(started - 1)

    response = current().exchange(
        "call_plugins",
        RList(plugins),
        Integers(np.array(steps) + 1),
        Integers(generator_states(states)),
        float(seconds),
        sorted(ESTIMATE_FIELDS),
        on_progress=on_progress,
    )
    if response.error:
        raise response.error
    reply = response.value
    edges = [0, *np.frombuffer(reply["sizes"]).cumsum().astype(int).tolist()]
    notices: dict[int, list[Notice]] = {}
    for notice in response.notices:
        notices.setdefault(notice.call - 1, []).append(notice)
    return BlockResult(
        [reply["values"][start:stop] for start, stop in pairwise(edges)],
        np.frombuffer(reply["seconds"]),
        {number - 1: RError(text) for number, text in reply["errors"]},
        notices,
        [file._replace(call=file.call - 1) for file in response.files],
    )
