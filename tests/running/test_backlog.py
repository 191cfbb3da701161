"""Cutting the work into chunks, on simulated workers."""

import heapq
from collections import deque
from dataclasses import replace

import pytest

from simstudy.running.backlog import Backlog
from simstudy.store.repsets import RepSet


def test_compiling_is_not_counted_as_pace():
    backlog = Backlog({cell: [RepSet.between(0, 1000)] for cell in "abc"})
    backlog.record(backlog.take(2).cell, 1, 12.0, was_cold=True)
    assert backlog.forecast is None
    backlog.record(backlog.take(2).cell, 1, 0.01, was_cold=False)
    backlog.project()
    assert backlog.forecast == pytest.approx(30, rel=0.01)


@pytest.mark.parametrize("workers", [2, 100])
def test_cells_that_differ_a_hundredfold_leave_no_long_tail(workers):
    costs, reps = {"a": 0.03, "b": 0.03, "c": 0.3, "d": 3.0}, 12 * workers
    backlog = Backlog({cell: [RepSet.between(0, reps)] for cell in costs})
    waiting, running, done, now, projected = deque(), [], [], 0.0, 0.0
    while backlog.turns or waiting or running:
        while len(waiting) + len(running) < 2 * workers and (chunk := backlog.take(workers)):
            waiting.append(chunk)
        while waiting and len(running) < workers:
            chunk = waiting.popleft()
            count = min(len(chunk.reps), int(chunk.seconds / costs[chunk.cell]) + 1)
            heapq.heappush(running, (now + count * costs[chunk.cell], id(chunk), count, chunk))
        now, _, count, chunk = heapq.heappop(running)
        done += [(chunk.cell, rep) for rep in chunk.reps[:count]]
        backlog.record(chunk.cell, count, count * costs[chunk.cell], was_cold=False)
        backlog.give_back(replace(chunk, reps=chunk.reps[count:], wanted=chunk.wanted[count:]))
        if now > projected + 1:
            backlog.project()
            projected = now
    assert len(done) == len(set(done)) == 4 * reps
    assert reps * sum(costs.values()) / workers / now > 0.95


def test_cells_advance_together_whatever_they_cost():
    costs = {f"cell {at}": 0.002 * (1 + at % 10) for at in range(50)}
    backlog = Backlog({cell: [RepSet.between(0, 200)] for cell in costs})
    while sum(backlog.left.values()) > 50 * 100:
        chunk = backlog.take(2)
        backlog.record(chunk.cell, len(chunk.reps), len(chunk.reps) * costs[chunk.cell], False)
    assert 75 <= min(backlog.left.values()) <= max(backlog.left.values()) <= 125
