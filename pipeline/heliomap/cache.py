"""A small in-memory cache that threads can share.

Modules keep their caches in global variables. A scene reader is pickled for each task, so a cache
inside the reader would be lost between tasks, while a global one lasts as long as the process.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Value = TypeVar("Value")


@dataclass
class _CacheEntry(Generic[Value]):
    """The place of one value, with a lock that is held while the value is built."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    value: list[Value] = field(default_factory=list)
    """Empty until the value is built. It is a list because the value itself may be None."""
    weight: int = 1


class Cache(Generic[Value]):
    """A cache that keeps the most recently used values, up to a total weight of `capacity`.

    `weigh` gives the weight of a value, such as its size in bytes. By default each value weighs 1,
    so `capacity` is the number of values. The newest value is kept even if it is too heavy.
    """

    def __init__(self, capacity: int, weigh: Callable[[Value], int] = lambda _: 1) -> None:
        self._capacity = capacity
        self._weigh = weigh
        self._entries: OrderedDict[Hashable, _CacheEntry[Value]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value under `key`, and call `build` for it if it is not there.

        Threads that ask for the same key wait for one call of `build`. Other keys do not wait.
        """
        with self._lock:
            entry = self._entries.get(key) or self._entries.setdefault(key, _CacheEntry())
            self._entries.move_to_end(key)
        with entry.lock:
            if not entry.value:
                entry.value.append(build())
                entry.weight = self._weigh(entry.value[0])
                self._evict_oldest()
            return entry.value[0]

    def _evict_oldest(self) -> None:
        """Drop the least recently used values until the others fit the capacity."""
        with self._lock:
            total = sum(entry.weight for entry in self._entries.values())
            while total > self._capacity and len(self._entries) > 1:
                total -= self._entries.popitem(last=False)[1].weight
