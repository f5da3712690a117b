"""A function over many items, through joblib, such that a dying worker costs at most the item that killed it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .._support.failures import WorkerDiedError


def run_each(
    function: Callable[[str], Any], items: Sequence[str], n_jobs: int | None, scheduler: str | None
) -> Iterator[Any]:
    """Yield the results in order, with a `WorkerDiedError` in place of any whose worker died of it."""
    from concurrent.futures.process import BrokenProcessPool

    from joblib import Parallel, delayed

    done, crashed = 0, False
    with _backend(scheduler) if items else nullcontext() as backend:
        while done < len(items):
            # A crash takes the whole pool down, so only running the next item alone shows whether it was the cause.
            batch = items[done : done + 1] if crashed else items[done:]
            options = {'backend': backend, 'n_jobs': -1, 'pre_dispatch': 'all'} if backend else {'n_jobs': n_jobs}
            try:
                for result in Parallel(return_as='generator', batch_size=1, **options)(map(delayed(function), batch)):
                    done += 1
                    yield result
                crashed = False
            except BrokenProcessPool:
                if crashed:
                    done += 1
                    yield WorkerDiedError()
                crashed = not crashed


def _backend(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    try:
        from .cluster import cluster_backend
    except ImportError as error:
        raise ImportError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from error
    return cluster_backend(scheduler)
