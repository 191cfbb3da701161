"""Calling one plugin in this process, to try it out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from simstudy.hashing.paths import PathNames, folder_of, script_folder
from simstudy.plugins.api import Kind, Sample, Skip
from simstudy.plugins.batching import check_samples, taken
from simstudy.plugins.context import NO_ORACLE, Context, Observer, Workspace
from simstudy.plugins.copying import private_copy
from simstudy.plugins.generators import CallSeeder
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Plugin, Registry
from simstudy.plugins.seeds import Stream, plain, restore_globals, save_globals, setup_stream
from simstudy.plugins.truths import truths_of
from simstudy.plugins.values import BadReturn
from simstudy.util.errors import InputError


def draw(design: str | Callable[..., Any], /, seed: int = 0, **params: Any) -> Sample:
    """Draw one sample from a design, as replication 0 of a study with this seed would.

    Parameters
    ----------
    design
        A design, or its name. Its check and its setup are run too.
    seed, **params
        The seed, and the design's parameters. Write `seed_` for a parameter called `seed`.

    Returns
    -------
    The design's `Sample`.

    Examples
    --------
    >>> import simstudy as ss
    >>> ss.draw("beta", n=50, p=3, k=2).data["x"].shape
    (50, 3)
    """
    parameters, values = _resolved("design", design, params)
    plugin = parameters.plugin
    setup = {}
    size = parameters.plugin.declaration.batch
    stream = Stream(seed, "design", plugin.name, _named(values, plugin))
    if function := plugin.declaration.setup:
        setup_values = parameters.for_setup(values)
        with _seeded(setup_stream(seed, function, _named(setup_values, plugin))) as rng:
            setup["setup"] = _with_seeded_generators(function(rng, **setup_values), stream, "setup")
    values = _with_seeded_generators(values, stream, "parameters")
    with _seeded(stream) as rng:
        sample = plugin.function(rng, **setup, **values, **({"batch": size} if size else {}))
    try:
        if size:
            check_samples(sample, size)
            sample = private_copy(taken(sample, 0))
        truths_of(sample, is_scored=True)
    except BadReturn as error:
        raise InputError(f"{plugin.key}: {error}.") from None
    return sample


def apply(
    estimator: str | Callable[..., Any], sample_or_data: Any, /, seed: int = 0, **params: Any
) -> Any:
    """Call an estimator on a copy of some data, with a `ctx` as a study would give it.

    Parameters
    ----------
    estimator
        An estimator, or its name.
    sample_or_data
        A `Sample`, or just its data. An oracle estimator needs the `Sample`.
    seed, **params
        The seed of `ctx.rng`, and the estimator's parameters.

    Returns
    -------
    Whatever the estimator returns. Its exceptions are not caught.

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.estimator
    ... def largest(data, ctx):
    ...     return max(data)
    >>> ss.apply(largest, [1, 3, 2])
    3
    """
    parameters, values = _resolved("estimator", estimator, params)
    plugin = parameters.plugin
    is_sample = isinstance(sample_or_data, Sample)
    data = sample_or_data.data if is_sample else sample_or_data
    oracle = NO_ORACLE
    if plugin.declaration.oracle:
        oracle = private_copy(sample_or_data.oracle) if is_sample else None
    stream = Stream(seed, "data")
    estimator_stream = stream.child("estimator", plugin.name, _named(values, plugin))
    values = _with_seeded_generators(values, estimator_stream, "parameters")
    with _seeded(estimator_stream):
        context = Context(Workspace(data, stream, 0, Observer()), estimator_stream, oracle)
        return plugin.for_one_sample(private_copy(data), context, **values)


def _with_seeded_generators(value: Any, stream: Stream, holder: str) -> Any:
    """Return a copy whose generators are seeded as in a study, or the value if it holds none."""
    generators: list[Any] = []
    try:
        copied = private_copy(value, generators.append)
    except Exception:  # Outside a study, a value need not be one that can be copied.
        return value
    seed = CallSeeder(stream, 0, holder)
    for generator in generators:
        seed(generator)
    return copied if generators else value


def _named(values: dict[str, Any], plugin: Plugin) -> Any:
    return plain(values, PathNames(folder_of(plugin.function) or script_folder()))


def _resolved(
    kind: Kind, wanted: object, given: dict[str, Any]
) -> tuple[Parameters, dict[str, Any]]:
    parameters = Parameters(Registry(in_process=True).get(kind, wanted))
    if "seed_" in given and "seed_" not in parameters.named:
        given["seed"] = given.pop("seed_")
    try:
        return parameters, parameters.resolve(given)
    except Skip:
        raise InputError(f"{parameters.plugin.key} skips these values of its parameters.") from None


@contextmanager
def _seeded(stream: Stream) -> Iterator[np.random.Generator]:
    state = save_globals()
    stream.seed_globals(0)
    try:
        yield stream.generator(0)
    finally:
        restore_globals(state)
