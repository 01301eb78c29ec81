"""How the command ends: a mistake is one line, and an interruption is silent."""

import contextlib
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import click

from ..errors import BudgetExhausted
from ._output import printable

# What a shell reports for a process that the signal killed.
_INTERRUPTED, _PIPE_CLOSED, _TERMINATED = 130, 141, 143
_MISTAKES = (ValueError, TypeError, KeyError, OSError, ImportError, MemoryError, BudgetExhausted)
#: The readers spell an option twice, as in "header=False (--no-header)".
_BOTH_SPELLINGS = re.compile(r"\b[a-z_]+=\S* \((--[a-z][^)]*)\)")
_KEYWORD = re.compile(r'\b(method|radius|memory|p|c)=(?:"(\w+)"|(\d[\d.]*))?(?=[\s,;.]|$)')


def spelled_as_flags(message: object) -> str:
    """One line, with the library's keywords spelled as flags."""
    text = _BOTH_SPELLINGS.sub(r"\1", str(message))
    text = _KEYWORD.sub(lambda found: f"--{found[1]} {found[2] or found[3] or ''}".strip(), text)
    return printable(" ".join(map(str.strip, text.splitlines())))


def tell(message: object) -> None:
    """Writes one line to standard error."""
    click.echo(f"robust-ann: {spelled_as_flags(message)}", err=True)


def warn(message: object, *_where: Any, **_more: Any) -> None:
    tell(f"warning: {message}")


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, KeyError) and error.args:
        return str(error.args[0])
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


def _finish_output() -> None:
    """Python flushes at exit and complains if that fails, so drop what cannot be written."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """Lets a save that is under way remove its temporary file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


@contextlib.contextmanager
def _ending_plainly(traceback: bool = False) -> Iterator[None]:
    try:
        yield
        sys.stdout.flush()
        return
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except BrokenPipeError:
        status = _PIPE_CLOSED
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f" (see `{context.command_path} --help`)" if context else ""
        tell(error.format_message() + hint)
        status = error.exit_code
    except _MISTAKES as error:
        if traceback:
            raise
        tell(_cause(error))
        status = 1
    except (click.exceptions.Exit, click.Abort):
        raise
    except Exception as error:
        if traceback:
            raise
        tell(f"{type(error).__name__}: {error} (`robust-ann --traceback COMMAND` shows where)")
        status = 1
    _finish_output()
    raise click.exceptions.Exit(status)


class Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _ending_plainly():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        with (
            _unwinding_on_termination(),
            warnings.catch_warnings(),
            _ending_plainly(ctx.params["traceback"]),
        ):
            warnings.showwarning = warn
            # Whatever PYTHONWARNINGS says: a reader's warning may be all that tells of a lost row.
            warnings.simplefilter("always", UserWarning)
            super().invoke(ctx)
