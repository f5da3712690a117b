"""Lazy results are kept, and those of different objects do not wait for each other."""

import threading
from concurrent.futures import ThreadPoolExecutor

from acoular_selfcal._support.lazy import lazy


def test_two_objects_work_at_once_and_each_only_once():
    both, calls = threading.Barrier(2, timeout=60), []

    class Square:
        def __init__(self, side):
            self.side = side

        @lazy
        def area(self):
            calls.append(both.wait())
            return self.side**2

    squares = [Square(2), Square(3)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda square: square.area, squares)) == [4, 9]
    assert [square.area for square in squares] == [4, 9] and len(calls) == 2
