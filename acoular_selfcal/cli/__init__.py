"""The command line, ``acoular-selfcal``. Each command's module has an ``add_parser`` function for it."""

import argparse
import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from .._support.failures import one_line
from .._support.progress import showing_progress
from ..core.errors import SelfCalWarning
from ..version import __version__
from . import apply, batch, check, compare, demo, estimate, export
from .outcome import ExitCode, Outcome, plain, printable

_EPILOG = """\
Start with "acoular-selfcal demo". "acoular-selfcal COMMAND --help" explains each command.

exit codes:
    0  done, and the result is good
    1  failed
    2  the command line is wrong
    3  done, but the result is unreliable
  130  interrupted
"""


class _UsageError(Exception):
    """The command line cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break with the next new flag.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise _UsageError(f'{message}. See "{self.prog} --help".')


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog='acoular-selfcal',
        description='Calibrate a microphone or vector-sensor array from its own recordings.',
        epilog=_EPILOG,
    )
    parser.add_argument('--version', action='version', version=f'acoular-selfcal {__version__}')
    commands = parser.add_subparsers(title='commands', metavar='COMMAND', dest='command', required=True)
    for add_parser in (
        estimate.add_parser,
        apply.add_parser,
        export.add_report_parser,
        compare.add_parser,
        export.add_parser,
        check.add_parser,
        batch.add_parser,
        demo.add_parser,
    ):
        general = add_parser(commands).add_argument_group('general')
        general.add_argument('--json', action='store_true', help='print the result, or the error, as one JSON object')
        general.add_argument('--debug', action='store_true', help='show the traceback of an error')
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    argv = [str(word) for word in (sys.argv[1:] if argv is None else argv)]
    caught: list[str] = []
    try:
        arguments = build_parser().parse_args(argv or ['--help'])
        with _warnings_as_lines(caught), _termination_as_interrupt(), showing_progress():
            outcome = arguments.run(arguments)
    except _UsageError as error:
        outcome = _failure(str(error), ExitCode.USAGE)
    except KeyboardInterrupt:
        outcome = _failure('Interrupted. No half-written file was left.', ExitCode.INTERRUPTED)
    except Exception as error:
        if '--debug' in argv:
            raise
        outcome = _failure(one_line(error), ExitCode.FAILED)

    if '--json' in argv:
        status = {ExitCode.GOOD: 'good', ExitCode.UNRELIABLE: 'unreliable'}.get(outcome.code, 'failed')
        _show(json.dumps(plain({'status': status, **outcome.data, 'warnings': caught}), indent=2), sys.stdout)
    elif outcome.text:
        _show(outcome.text, sys.stdout)
    return int(outcome.code)


def _failure(message: str, code: ExitCode) -> Outcome:
    _show(f'error: {message}', sys.stderr)
    return Outcome('', {'error': message}, code)


def _show(text: str, stream: Any) -> None:
    try:
        print(printable(text, getattr(stream, 'encoding', None) or 'utf-8'), file=stream, flush=True)
    except BrokenPipeError:
        # A reader such as head has seen enough. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _warnings_as_lines(caught: list[str]) -> Iterator[None]:
    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        text = ' '.join(str(message).split())
        if text not in caught:
            caught.append(text)
            _show(f'warning: {text}', sys.stderr)

    with warnings.catch_warnings(action='always', category=SelfCalWarning):
        warnings.showwarning = show
        yield


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let ``kill`` and a closed terminal unwind like Ctrl-C, so that temporary files are removed."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ('SIGTERM', 'SIGHUP') if in_main_thread and hasattr(signal, name)]
    # A signal that is ignored, as under nohup, stays so.
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
