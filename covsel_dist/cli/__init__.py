"""The `covsel` command. Its modules import nothing heavy until a command runs."""

import gc
import io
import os
import signal
import sys
from typing import Any, TextIO

import typer

from covsel_dist._version import __version__
from covsel_dist.cli import result_commands, study_commands, table_commands
from covsel_dist.core.errors import CovselError, on_command_line

# Queues announce the end of a job's time with the last three: LSF with SIGUSR2, for one.
_REQUESTS_TO_STOP = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in (study_commands, result_commands, table_commands):
    app.add_typer(_module.commands)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"covsel-dist {__version__}")
        raise typer.Exit


@app.callback()
def _covsel(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Covariate selection for causal inference, and Monte Carlo studies of it."""


def main() -> None:
    # Imports and compiling make millions of objects, and looking through them for garbage at
    # Python's usual pace takes a fifth of a short command's time.
    gc.set_threshold(100_000, 20, 10)
    sys.stdout, sys.stderr = _prepared(sys.stdout, _Output), _prepared(sys.stderr, _Log)
    for name in _REQUESTS_TO_STOP:
        number = getattr(signal, name, None)
        # One that is ignored stays so, as `nohup` expects. But a shell ignores SIGINT for every
        # background command.
        if number and (name in ("SIGINT", "SIGTERM") or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, _interrupt)
    try:
        try:
            with on_command_line():
                app(prog_name="covsel")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # its reader, such as `head`, has seen enough
        sys.exit(1)
    except CovselError as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: There is not enough memory for this.")
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # nor need they be looked through on the way out


class _Output(io.FileIO):
    """Standard output in a file or a pipe. Its first failure is the command's error."""

    _failed = False

    def write(self, data: Any) -> int:
        try:
            return len(data) if self._failed else super().write(data)
        except OSError as error:
            self._failed = True
            if isinstance(error, BrokenPipeError):
                raise
            raise CovselError(f"Cannot write to standard output: {error.strerror}.") from None


class _Log(io.FileIO):
    """Standard error in a file or a pipe. A message that cannot be written stops nothing."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or len(data)
        except OSError:
            return len(data)


def _prepared(stream: TextIO | None, kind: type[io.FileIO]) -> TextIO:
    """Files are UTF-8 whatever the locale; a terminal gets what it can show."""
    if stream is None:  # the command was started without it
        return open(os.devnull, "w", encoding="utf-8")
    if not isinstance(stream, io.TextIOWrapper) or stream not in (sys.__stdout__, sys.__stderr__):
        return stream
    if stream.isatty():
        stream.reconfigure(errors="replace")
        return stream
    return io.TextIOWrapper(
        io.BufferedWriter(kind(stream.fileno(), "w", closefd=False)),
        "utf-8",
        "replace",
        line_buffering=stream.line_buffering or stream.write_through,
    )


def _interrupt(number: int, frame: object) -> None:
    """Every polite request to stop is treated as Ctrl-C: results are saved, and jobs cancelled."""
    signal.signal(number, signal.SIG_DFL)  # a second one is obeyed at once
    raise KeyboardInterrupt
