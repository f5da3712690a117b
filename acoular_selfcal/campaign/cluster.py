"""joblib's Dask backend, made to report a lost task instead of waiting for it forever. Needs the optional Dask."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from distributed import Client, KilledWorker

from .._support.failures import WorkerDiedError
from .._support.private_api import dask_backend_class

_SECONDS_TO_WAIT_FOR_WORKERS = 120


class ClusterBackend(dask_backend_class()):  # type: ignore[misc]
    """Runs batches of one task each. A task that Dask gives up on has the error as its result."""

    def effective_n_jobs(self, n_jobs: int) -> int:
        """Return at least two, or joblib would leave a cluster of one worker idle and do the work here."""
        try:
            return max(2, super().effective_n_jobs(n_jobs))
        except TimeoutError:
            raise TimeoutError('The Dask cluster has no workers. Start some, and run the batch again.') from None

    def submit(self, func: Any, callback: Callable[[Any], None]) -> Future[Any]:
        """Submit a batch. joblib never calls back for one that killed worker after worker."""
        future = super().submit(func, callback)
        future.add_done_callback(lambda done: callback([_result_of(done.exception())]) if done.exception() else None)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        """Return a batch's results. joblib takes the error of a cancelled task for them."""
        if isinstance(out, BaseException):
            raise ConnectionError('The Dask scheduler was lost. Run the batch again to resume it.') from out
        return super().retrieve_result_callback(out)


def _result_of(error: BaseException | None) -> BaseException | None:
    return WorkerDiedError() if isinstance(error, KilledWorker) else error


@contextmanager
def cluster_backend(address: str) -> Iterator[ClusterBackend]:
    """Connect to a running scheduler for the time of the block."""
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f'No Dask scheduler answers at {address}: {error}') from error
    # The client logs a long traceback when it loses the scheduler, which the backend reports in one line.
    log = logging.getLogger('distributed.client')
    log.addFilter(_has_no_traceback)
    try:
        with client:
            yield ClusterBackend(client=client, wait_for_workers_timeout=_SECONDS_TO_WAIT_FOR_WORKERS)
    finally:
        log.removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info
