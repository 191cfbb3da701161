"""Running a few chunks in one new sandbox of this process, without dask."""

import uuid
from collections.abc import Iterable

from simstudy.worker.job import Chunk, Job, PackedJob, SetupResult
from simstudy.worker.supervisor import Assignment, ChunkResult, Supervisor, release


def run_here(
    job: Job,
    packed: PackedJob,
    timeout: float | None,
    chunks: Iterable[Chunk],
    setups: dict[str, SetupResult] | None = None,
) -> list[ChunkResult]:
    """Run the chunks. Their setups are taken from `setups`, and added to it."""
    labels = [method.label for method in job.methods]
    setups = {} if setups is None else setups
    assignment = Assignment(uuid.uuid4().hex, packed, labels, timeout)
    outcomes = []
    try:
        for chunk in chunks:
            if (setup := job.cells[chunk.cell].setup) and setup.label not in setups:
                setups[setup.label] = Supervisor(assignment).prepare(
                    chunk.cell, setup.label, setup.name
                )
            prepared = setups[setup.label] if setup else None
            outcomes.append(Supervisor(assignment).run_chunk(chunk, [""] * len(labels), prepared))
    finally:
        release(assignment.run)
    return outcomes
