"""The `simstudy` command, and how each way of ending is reported."""

import atexit
import gc
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from itertools import chain
from typing import Annotated, Any, NoReturn

from typer import Exit, Option, Typer
from typer.core import TyperGroup

import simstudy
from simstudy.cli import data, plugins, publishing, reporting, running
from simstudy.cli.arguments import results_of
from simstudy.util.errors import InputError, RunError
from simstudy.util.signals import raising_on_stop_signals

_GROUPS: dict[str, list[Callable[..., None]]] = {
    "Start here": [plugins.new, running.run],
    "Read the results": [
        reporting.overview, reporting.table, reporting.plot, reporting.report, reporting.compare,
    ],
    "Write and debug a study": [
        plugins.check, plugins.list_plugins, running.plan, running.status, running.replay,
        running.redraw,
    ],
    "Other ways to run": [running.solve, running.search, running.merge],
    "Publish": [publishing.describe, publishing.archive, publishing.verify],
    "Your own tables of data": [data.summarize, data.estimate],
}  # fmt: skip


def _name_of(command: Callable[..., None]) -> str:
    return command.__name__.removesuffix("_plugins")


class _GroupedHelp(TyperGroup):
    """The list of commands in --help, under the headings of `_GROUPS`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, commands in _GROUPS.items():
            names = map(_name_of, commands)
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(9), self.commands[name].get_short_help_str(200)) for name in names]
                )


app = Typer(
    cls=_GroupedHelp,
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

_CONTINUE = "Finished work is stored; run the same command to continue."


def _stop(code: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    raise Exit(code)


def _with_error_reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command end with a message and an exit code, in place of a traceback."""

    @wraps(command)
    def wrapper(*args: Any, **kwargs: Any) -> None:
        is_run = command in (running.run, running.solve, running.search)
        stoppable = raising_on_stop_signals(KeyboardInterrupt) if is_run else nullcontext()
        try:
            for name in kwargs.keys() & {"folder", "path"} if command is not plugins.new else ():
                kwargs[name] = results_of(kwargs[name])
            with stoppable:
                command(*args, **kwargs)
        except InputError as error:
            _stop(2, f"Error: {error}")
        except RunError as error:
            _stop(1, f"Error: {error}. {_CONTINUE}" if is_run else f"Error: {error}.")
        except BrokenPipeError:
            raise
        except OSError as error:
            _stop(
                2,
                f"Error: {error.filename or 'a file'} is unusable: {error.strerror or error}.",
            )
        except KeyboardInterrupt:
            # After an interrupt inside eval or exec, even a handled one, `python -m` can end by
            # SIGINT in place of its exit code. Another eval makes Python forget that interrupt.
            eval("None")
            _stop(130, f"Interrupted. {_CONTINUE}" if is_run else "Interrupted.")

    return wrapper


def _show_version(wanted: bool) -> None:
    if wanted:
        print(simstudy.__version__)
        raise Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Monte Carlo simulation studies. Try: simstudy run quick"""


for _command in chain(*_GROUPS.values()):
    app.command(_name_of(_command))(_with_error_reporting(_command))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # Labels may hold any text, whatever the locale.
        if hasattr(stream, "reconfigure") and stream.encoding.lower() != "utf-8":
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    # Looking for cycles among the libraries' objects would take a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # On Windows typer would expand *, ~ and $ in every argument, even a quoted label or pattern.
    app(prog_name="simstudy", windows_expand_args=False)
