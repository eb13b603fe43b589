"""Work on the next items while the caller deals with this one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def prefetch(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[tuple[Item, Callable[[], Result]]]:
    """Each item in turn, with a call that returns or raises what `function` does for it."""
    if threads <= 1:
        yield from ((item, partial(function, item)) for item in items)
        return
    with ThreadPoolExecutor(threads) as pool:
        started: deque[tuple[Item, Callable[[], Result]]] = deque()
        for item in items:
            started.append((item, pool.submit(function, item).result))
            if len(started) > threads:
                yield started.popleft()
        yield from started
