"""Errors as one line for the user."""

from numpy.linalg import LinAlgError
from traits.api import TraitError

#: What bad input or a failing machine raises. Anything else is a defect of the program.
_EXPECTED = (ValueError, OSError, MemoryError, ImportError, TraitError)


class WorkerDiedError(OSError):
    """A recording ended the process that worked on it."""

    def __init__(self) -> None:
        super().__init__('The worker process died on this recording. It may have run out of memory.')


def one_line(error: BaseException) -> str:
    """Return what went wrong, without a traceback."""
    if isinstance(error, OSError) and error.strerror:
        text = f'{error.filename}: {error.strerror}' if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        text = 'Out of memory. Use a smaller block size or a coarser grid.'
    elif isinstance(error, _EXPECTED) and not isinstance(error, LinAlgError):
        text = str(error)
    else:
        text = f'Unexpected {type(error).__name__}: {error}. Please report it, with what --debug prints.'
    return ' '.join(text.split())
