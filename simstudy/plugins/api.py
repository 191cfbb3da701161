"""What a plugin's author touches: the decorators, and the types that plugins return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from math import isfinite
from numbers import Real
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, Literal, Protocol, SupportsFloat, TypeVar, get_args, overload

from simstudy.hashing.plugins import MARK, mark_of
from simstudy.util.errors import InputError, check_whole, unknown
from simstudy.util.signatures import signature_of

Function = TypeVar("Function", bound=Callable[..., Any])
Kind = Literal["design", "estimator", "score"]
Better = Literal["high", "low"]
Treatment = Literal["numeric", "binary", "observed", "none"]
Files = str | PathLike[str] | Sequence[str | PathLike[str]]

KINDS: tuple[Kind, ...] = ("design", "estimator", "score")
LEADING = {"design": ("rng",), "estimator": ("data", "ctx"), "score": ("result", "sample")}
MAX_BATCH = 1_000_000


class Array(Protocol):
    """Anything that converts to an array, as numpy's and pandas's types do."""

    def __array__(self) -> Any: ...

    def __len__(self) -> int: ...


Numbers = SupportsFloat | Array | Sequence[SupportsFloat | None] | Sequence[Sequence[SupportsFloat]]


@dataclass(slots=True)
class Sample:
    """One simulated data set.

    Parameters
    ----------
    data
        Any object. Each estimator gets its own copy.
    truth
        A number; a label, as a string; an array or pandas Series, with an estimand per element; or
        a mapping from estimand name to any of these. A study of tests needs none. With scores it
        may be any object. NaN means that the estimand is undefined in this sample. For a truth
        that was itself simulated, see `Truth`.
    oracle
        Anything that only estimators declared with ``oracle=True`` may see.
    null
        The value that tests and intervals are judged against: a number, or one per estimand.
    extras
        Facts about this sample, such as the share that is censored. Each is a number, a truth
        value or a text, and is stored as the column ``sample_<name>``.

    Examples
    --------
    >>> import simstudy as ss
    >>> ss.Sample([0.3, 1.2], truth=1.0).truth
    1.0
    """

    data: Any
    truth: Any = None
    oracle: Any = None
    null: Any = 0.0
    _: KW_ONLY
    extras: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Truth:
    """A true value that was itself found by simulation, for `Sample.truth`.

    Its error is common to all replications of the cell, so more of them do not reduce it. It enters
    the Monte Carlo errors of the measures that depend on the truth. Scores get the value alone.

    Parameters
    ----------
    value
        A number, an array or a pandas Series.
    se
        Its standard error: one number, or one for each element.

    Examples
    --------
    >>> import simstudy as ss
    >>> ss.Sample([0.3, 1.2], truth=ss.Truth(0.42, se=0.001)).truth.se
    0.001
    """

    value: Any
    se: Any


@dataclass(slots=True)
class Estimate:
    """An estimator's answer.

    A field that is NaN is missing. The measures that need it leave that replication out, and count
    it. A missing `value` is a failure.

    Parameters
    ----------
    value
        The point estimate, or the label that is chosen. Like `se`, `df`, `p`, `reject` and each
        limit of `ci`, it may be an array or a pandas Series.
    se
        Its standard error, from which intervals are built at the level chosen when reading.
    ci
        The estimator's own interval (low, high), used in place of one built from `se`.
    df
        Degrees of freedom, for a t interval in place of a normal one.
    extras
        Scalar diagnostics, which are stored.
    level
        The confidence level of `ci` or `region`. Left out, it is taken to be 0.95.
    p
        A p-value. A test may give nothing else.
    reject
        A test's decision, True or False.
    region
        A confidence set in pieces, as a list of (low, high) in rising order. An empty list is the
        empty set. It needs no `value`.

    Examples
    --------
    >>> import simstudy as ss
    >>> ss.Estimate(1.2, se=0.1, df=9).se
    0.1
    """

    value: Any = None
    se: Any = None
    ci: Any = None
    df: Any = None
    extras: Mapping[str, float | bool | str | None] | None = None
    _: KW_ONLY
    level: float | None = None
    p: Any = None
    reject: Any = None
    region: Any = None

    if TYPE_CHECKING:  # What goes in is checked, but a score may do arithmetic on what comes out.

        def __init__(
            self,
            value: Numbers | str | None = None,
            se: Numbers | None = None,
            ci: Sequence[Numbers | None] | Array | None = None,
            df: Numbers | None = None,
            extras: Mapping[str, SupportsFloat | str | None] | None = None,
            *,
            level: float | None = None,
            p: Numbers | None = None,
            reject: Numbers | None = None,
            region: Sequence[Sequence[SupportsFloat]] | Array | None = None,
        ) -> None: ...


class Skip(Exception):
    """A design's `check` raises this to leave a cell out of the grid.

    Examples
    --------
    >>> import simstudy as ss
    >>> def possible(n, p):
    ...     if p > n:
    ...         raise ss.Skip
    """


@dataclass(frozen=True)
class Labelled:
    label: str
    value: Any


def named(label: str, value: Any) -> Any:
    """Give a value in a grid, or in `vary`, a label of its own for tables and plots.

    The plugin gets the value itself, and the label has no effect on seeds.

    Returns
    -------
    The labelled value. Plugins get the value alone.

    Examples
    --------
    >>> import simstudy as ss
    >>> sizes = [ss.named("balanced", (10, 10)), ss.named("unbalanced", (5, 15))]
    """
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise InputError(f"named({label!r}, …): the label comes first, and is one line of text.")
    return Labelled(label, value)


@dataclass(frozen=True)
class Declaration:
    """What a decorator records on a function."""

    kind: Kind
    check: Callable[..., None] | None = None
    oracle: bool = False
    treatment: Treatment = "numeric"
    depends: tuple[str, ...] = ()
    setup: Callable[..., Any] | None = None
    better: Better | None = None
    # This is a design's number of samples, and 1 for an estimator that takes batches.
    batch: int = 0
    ideal: float | None = None

    @property
    def supplied(self) -> list[str]:
        """The arguments that a design gets from the run, and not from the grid."""
        return [
            name for name in ("setup", "batch") if self.kind == "design" and getattr(self, name)
        ]


# This holds all that was declared in this process, so that a study built in Python can use names.
declared: dict[tuple[Kind, str], Callable[..., Any]] = {}


def declaration_of(value: object) -> Declaration | None:
    declaration = mark_of(value)
    return declaration if isinstance(declaration, Declaration) else None


@overload
def design(function: Function, /) -> Function: ...
@overload
def design(
    *,
    check: Callable[..., None] | None = None,
    depends: Files = (),
    setup: Callable[..., Any] | None = None,
    batch: int | None = None,
) -> Callable[[Function], Function]: ...
def design(
    function: Any = None,
    /,
    *,
    check: Callable[..., None] | None = None,
    depends: Files = (),
    setup: Callable[..., Any] | None = None,
    batch: int | None = None,
) -> Any:
    """Declare ``function(rng, **parameters) -> Sample`` a design, under the function's name.

    Parameters
    ----------
    check
        Called for each cell before any work starts, with those of the design's parameters
        that it names. It raises ValueError for a combination that makes no sense, or `Skip` to
        leave the cell out.
    setup
        ``setup(rng, …)`` is called once for each combination of the parameters that it names. Its
        result, such as a fixed X or a costly truth, is the design's argument `setup`.
    depends
        Files or folders that it reads. Its results go stale when they change.
    batch
        How many samples to draw in one call. The design then takes the argument `batch`, and gives
        every array a first axis of that length.

    Returns
    -------
    The same function, which a study can now name.

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.design
    ... def normal(rng, n: int):
    ...     return ss.Sample(rng.normal(size=n), truth=0.0)
    >>> len(ss.draw(normal, n=5).data)
    5
    """
    if setup is not None and not callable(setup):
        raise InputError(f"setup = {setup!r}; give the function itself, without calling it.")
    if isinstance(batch, bool):
        raise InputError("a design's batch is its number of samples, such as batch=10_000.")
    if batch is not None:
        check_whole("batch", batch, 1, MAX_BATCH)
    files = _paths(depends)
    size = int(batch or 0)
    return _declare(function, Declaration("design", check, depends=files, setup=setup, batch=size))


@overload
def estimator(function: Function, /) -> Function: ...
@overload
def estimator(
    *,
    oracle: bool = False,
    treatment: Treatment = "numeric",
    depends: Files = (),
    batch: bool = False,
) -> Callable[[Function], Function]: ...
def estimator(
    function: Any = None,
    /,
    *,
    oracle: bool = False,
    treatment: Treatment = "numeric",
    depends: Files = (),
    batch: bool = False,
) -> Any:
    """Declare ``function(data, ctx, **parameters)`` an estimator, under the function's name.

    Parameters
    ----------
    oracle
        Whether it may read ``ctx.oracle``. Oracle estimators do not compete in tables.
    treatment
        What `simstudy.estimate` must demand of a real treatment column: any numbers; 0/1;
        0/1 saying whether the outcome was observed; or no such column.
    depends
        Files or folders that it reads, such as a script. Its results go stale when they change.
    batch
        Whether it takes many samples at once, along the first axis, and gives a result for each.

    Returns
    -------
    The same function, which a study can now name.

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.estimator
    ... def midrange(data, ctx):
    ...     return (min(data) + max(data)) / 2
    >>> ss.apply(midrange, [1, 2, 6])
    3.5
    """
    if treatment not in get_args(Treatment):
        raise unknown("treatment", treatment, get_args(Treatment))
    return _declare(
        function,
        Declaration(
            "estimator",
            oracle=oracle,
            treatment=treatment,
            depends=_paths(depends),
            batch=int(bool(batch)),
        ),
    )


@overload
def score(function: Function, /) -> Function: ...
@overload
def score(
    *, better: Better | None = None, ideal: float | None = None, depends: Files = ()
) -> Callable[[Function], Function]: ...
def score(
    function: Any = None,
    /,
    *,
    better: Better | None = None,
    ideal: float | None = None,
    depends: Files = (),
) -> Any:
    """Declare ``function(result, sample) -> number`` a score, under the function's name.

    It gets what the estimator returned and the whole `Sample`. Its mean is reported like a measure.
    It may return None where it does not apply, and a dict or Series for several scores or a curve.

    Parameters
    ----------
    better
        "high" or "low", so that tables can mark the best; or None for no marks.
    ideal
        The value that its mean should have, such as 0.9 for the coverage of a prediction interval.
        The estimator that comes nearest is then the best, and plots draw a line there.
    depends
        Files or folders that it reads. Its results go stale when they change.

    Returns
    -------
    The same function, which a study can now name.

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.score(better="low")
    ... def test_error(model, sample):
    ...     x, y = sample.oracle
    ...     return ((model.predict(x) - y) ** 2).mean()
    """
    if better not in (*get_args(Better), None):
        raise unknown("value of better:", better, get_args(Better))
    declaration = Declaration(
        "score", depends=_paths(depends), better=better, ideal=checked_ideal(ideal, better)
    )
    return _declare(function, declaration)


def checked_ideal(ideal: object, better: object = None) -> float | None:
    if ideal is None:
        return None
    if not isinstance(ideal, Real) or not isfinite(ideal):
        raise InputError(f"ideal = {ideal!r}; give a number.")
    if better is not None:
        raise InputError("a score has an ideal value or a better side, and not both.")
    return float(ideal)


def _paths(files: Files) -> tuple[str, ...]:
    try:
        return tuple(fspath(f) for f in ([files] if isinstance(files, str | PathLike) else files))
    except TypeError:
        raise InputError(f'depends = {files!r}; list files, as in depends=["fit.R"].') from None


def _declare(function: Any, declaration: Declaration) -> Any:
    if function is None:
        return lambda function: _declare(function, declaration)
    kind = declaration.kind
    leading = LEADING[declaration.kind]
    if not callable(function) or not hasattr(function, "__name__"):
        raise InputError(f"@{kind} goes on a named function, not on {function!r}.")
    first = list(signature_of(function).parameters.values())[: len(leading)]
    fitting = [
        parameter
        for parameter, name in zip(first, leading, strict=False)
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        and (parameter.default is parameter.empty or parameter.name == name)
    ]
    if len(fitting) < len(leading):
        raise InputError(
            f"{kind} {function.__name__!r} must start with the arguments ({', '.join(leading)}); "
            "its own parameters come after them."
        )
    for name in declaration.supplied:
        if name not in signature_of(function).parameters:
            raise InputError(
                f"design {function.__name__!r} needs the argument `{name}`, after `rng`."
            )
    setattr(function, MARK, declaration)
    declared[kind, function.__name__] = function
    return function
