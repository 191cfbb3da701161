"""The one thing that runs in a dask scheduler, which may outlive many runs."""

import asyncio
from contextlib import suppress
from typing import Any

from distributed.diagnostics.plugin import SchedulerPlugin

_STRAGGLER_SECONDS = 5


class ForgetRun(SchedulerPlugin):
    """A plugin that drops the rows which a run sent as events, once its driver has gone."""

    def __init__(self, run: str, client: str) -> None:
        self.name = run
        self.client = client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            forget(self.name, scheduler)


def forget(run: str, dask_scheduler: Any) -> None:
    dask_scheduler.plugins.pop(run, None)
    with suppress(AttributeError, TypeError):  # dask has no public way to delete a topic.
        topics = dask_scheduler._broker._topics
        topics.pop(run, None)
        asyncio.get_running_loop().call_later(_STRAGGLER_SECONDS, topics.pop, run, None)
