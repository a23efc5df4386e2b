"""Running a command, and turning each way in which it can end into a status and one line."""

import atexit
import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence

from fitpop._core.advice import for_command
from fitpop._core.errors import FitpopError
from fitpop.cli._messages import NotConverged, tell

FAILED, NOT_CONVERGED, INTERRUPTED, PIPE_CLOSED = 1, 3, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if arguments is None:
        # The process is ours. Searching the libraries' objects for cycles, as they are imported
        # and again at exit, would be a large part of a short command.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    # A stream that was closed before the start is None.
    sys.stdout, sys.stderr = sys.stdout or io.StringIO(), sys.stderr or io.StringIO()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = INTERRUPTED
    except NotConverged as error:
        return _fail(str(error), NOT_CONVERGED)
    except FitpopError as error:
        return _fail(f"Error: {for_command(error.message)}", FAILED)
    except MemoryError:
        return _fail("Error: There is not enough memory. Ask for fewer runs or times.", FAILED)
    except OSError as error:
        _discard_output()
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED
        return _fail(f"Error: {error}", FAILED)
    return _fail("Interrupted.", status) if status == INTERRUPTED else status


def _run(arguments: list[str]) -> int:
    from fitpop.cli._app import app

    try:
        return int(app(arguments or ["--help"], prog_name="fitpop", standalone_mode=False) or 0)
    except SystemExit as stop:
        # Typer and Rich turn a closed pipe into the status of a failure.
        if isinstance(stop.__context__, BrokenPipeError):
            return PIPE_CLOSED
        raise
    except Exception as error:
        # Click's exceptions have another home in each range of Typer's versions.
        if not hasattr(error, "format_message"):
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "fitpop")
        cause = error.format_message()
        return _fail(f"Error: {cause}{'.' * (cause[-1:] not in '.?')} See `{command} --help`.", 2)


def _fail(line: str, status: int) -> int:
    with contextlib.suppress(OSError):
        tell(" ".join(line.split("\n")))
    return status


def _discard_output() -> None:
    """Python would try again to write what is left as it exits, and print a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
