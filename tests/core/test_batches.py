"""Work on threads gives what a plain loop gives, in its order and with its errors."""

import multiprocessing
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acoular_selfcal.core.batches import batches, in_background, in_threads


@pytest.fixture(autouse=True)
def _four_threads(monkeypatch):
    monkeypatch.setattr('numba.config.NUMBA_NUM_THREADS', 4)


def test_nested_calls_keep_their_order():
    table = in_threads(lambda row: in_threads(lambda column: row * column, range(9)), range(9))
    assert table == np.outer(range(9), range(9)).tolist()


@pytest.mark.parametrize('mapped', [in_threads, in_background])
def test_an_error_reaches_the_caller(mapped):
    with pytest.raises(ZeroDivisionError):
        list(mapped(lambda number: 1 / number, range(-5, 5)))


def test_a_stream_is_read_by_the_caller_and_at_most_one_item_ahead():
    readers = []

    def stream():
        for number in range(10):
            readers.append(threading.current_thread())
            yield number

    for number, square in enumerate(in_background(lambda number: number**2, stream())):
        assert square == number**2 and len(readers) <= number + 2
    assert readers == [threading.current_thread()] * 10


def magnitudes():
    return list(in_background(abs, [-1, -2]))


@pytest.mark.skipif('fork' not in multiprocessing.get_all_start_methods(), reason='this system does not fork')
@pytest.mark.filterwarnings('ignore:.*fork:DeprecationWarning')
def test_a_forked_process_gets_helpers_of_its_own():
    assert magnitudes() == [1, 2]
    with multiprocessing.get_context('fork').Pool(1) as pool:
        assert pool.apply_async(magnitudes).get(60) == [1, 2]


def test_streams_inside_threads_do_not_wait_for_busy_helpers():
    all_busy = threading.Barrier(4, timeout=60)

    def total(factor):
        all_busy.wait()
        return sum(in_background(lambda number: factor * number, range(5)))

    assert in_threads(total, range(4)) == [0, 10, 20, 30]


@given(st.integers(0, 300), st.integers(0, 2**20))
def test_batches_hold_each_bin_once_and_differ_by_one_at_most(count, entries):
    parts = batches(np.arange(count), entries)
    assert np.concatenate(parts).tolist() == list(range(count))
    assert np.ptp([len(part) for part in parts]) <= 1
