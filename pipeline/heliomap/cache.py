"""What a process remembers between scenes.

A reader is pickled for each task, so the memory belongs to the process and not to the reader.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Value = TypeVar("Value")


@dataclass
class _CacheEntry(Generic[Value]):
    lock: threading.Lock = field(default_factory=threading.Lock)
    made: list[Value] = field(default_factory=list)
    weight: int = 1


class Cache(Generic[Value]):
    """Keeps the most recently used values. Threads that want the same one make it once."""

    def __init__(self, capacity: int, weigh: Callable[[Value], int] = lambda _: 1) -> None:
        self._capacity, self._weigh = capacity, weigh
        self._entries: OrderedDict[Hashable, _CacheEntry[Value]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value under `key`, made now if it is not there."""
        with self._lock:
            entry = self._entries.get(key) or self._entries.setdefault(key, _CacheEntry())
            self._entries.move_to_end(key)
        with entry.lock:
            if not entry.made:
                entry.made.append(make())
                entry.weight = self._weigh(entry.made[0])
                self._trim()
            return entry.made[0]

    def _trim(self) -> None:
        with self._lock:
            total = sum(entry.weight for entry in self._entries.values())
            while total > self._capacity and len(self._entries) > 1:
                total -= self._entries.popitem(last=False)[1].weight
