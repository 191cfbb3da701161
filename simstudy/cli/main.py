"""The `simstudy` command, and how each way of ending is reported."""

import atexit
import gc
import signal
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, NoReturn

from typer import Exit, Option, Typer

import simstudy
from simstudy.cli import data, handing, plugins, reporting, running
from simstudy.errors import InputError, RunError

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

_CONTINUE = "Finished work is stored; run the same command to continue."


def _stop(code: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    raise Exit(code)


def _reported(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def wrapper(*args: Any, **kwargs: Any) -> None:
        is_run = command in (running.run, running.solve, running.search)
        if is_run:  # A job queue sends SIGTERM at its time limit.
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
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
            _stop(130, f"Interrupted. {_CONTINUE}" if is_run else "Interrupted.")

    return wrapper


def _show_version(wanted: bool) -> None:
    if wanted:
        print(simstudy.__version__)
        raise Exit


@app.callback()
def _top(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Monte Carlo simulation studies. Try: simstudy run quick"""


_COMMANDS: list[Callable[..., None]] = [
    *(
        running.run,
        running.solve,
        running.search,
        running.plan,
        running.status,
        running.replay,
        running.redraw,
        running.merge,
    ),
    *(reporting.overview, reporting.table, reporting.plot, reporting.report, reporting.compare),
    *(handing.describe, handing.archive, handing.verify),
    *(data.summarize, data.estimate, plugins.list_plugins, plugins.new, plugins.check),
]
for _command in _COMMANDS:
    app.command(_command.__name__.removesuffix("_plugins"))(_reported(_command))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # Labels may hold any text, whatever the locale.
        if hasattr(stream, "reconfigure") and stream.encoding.lower() != "utf-8":
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    # Looking for cycles among the libraries' objects would take a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="simstudy")
