"""The store: `work/` spares a run what earlier runs did, and `ledger/` says what they published.

Every entry is replaced whole and carries a checksum. One that is absent or damaged reads as
None, and its stage makes it again; so no order of writes and kills can leave a wrong result.
Nothing is deleted because a record reads as None: what it described may be the only copy.

One run at a time in an output folder.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter
from pydantic_core import to_json

from heliomap.errors import InputError
from heliomap.files import UNFINISHED_SUFFIX, replacing, write_bytes, write_text
from heliomap.output import registry
from heliomap.store import format1
from heliomap.version import STORE_FORMAT

Record = TypeVar("Record")

_LASTING = ("published", "samples", "archived")
"""These lie in `ledger/`, as nothing could make them again if `work/` were deleted."""


def digest(*parts: object) -> str:
    """A short key for plain data, dataclasses and settings."""
    return hashlib.sha256(to_json(parts)).hexdigest()[:24]


def file_stamps(paths: Iterable[Path | str | None]) -> list[tuple[str, int, int]]:
    """Name, size and time of each file that exists, and of those inside each folder."""
    stamps = []
    for path in (Path(path) for path in paths if path is not None):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file():
                status = file.stat()
                stamps.append((file.name, status.st_size, status.st_mtime_ns))
    return stamps


@dataclass(frozen=True)
class _Cached(Generic[Record]):
    """A result that can be made again, with the key of its inputs."""

    key: str
    value: Record


@dataclass(frozen=True)
class WorkStore:
    """Paths and records of one output folder."""

    output: Path

    @property
    def root(self) -> Path:
        """The store's own folder."""
        return self.output / "work"

    @property
    def scratch(self) -> Path:
        """Where tasks of one run hand arrays to each other."""
        return self.root / "scratch"

    def path(self, name: str) -> Path:
        """Where an entry lies. Format 1 had all of them in `work/`."""
        kind = name.partition("/")[0].removesuffix(".record")
        moved = kind in _LASTING and not (self.root / kind).is_dir()
        return (self.output / "ledger" if moved else self.root) / name

    def refuse_later_format(self) -> None:
        """Leave alone what a later release wrote."""
        for folder in (self.root, self.output / "ledger"):
            found = _json(folder / "format.json").get("format_version")
            if isinstance(found, int) and found > STORE_FORMAT:
                raise InputError(
                    f"{folder}: this work store has format {found}, from a later heliomap. "
                    "Upgrade heliomap, or use another output.directory."
                )

    def former_settings(self) -> dict[str, Any] | None:
        """The `[scenes]` of the last run of format 1, whose days do not remember theirs."""
        marker = _json(self.root / "format.json")
        if marker.get("format_version") == 1:
            return format1.scene_settings(_json(registry.RUN_RECORD.path(self.output)))
        return marker.get("former_settings")

    def upgrade(self) -> None:
        """Bring the store to this format. Each step is one rename, and may be repeated."""
        marker = {"format_version": STORE_FORMAT}
        former = {"former_settings": self.former_settings()}
        write_text(self.root / "format.json", json.dumps(marker | former) + "\n")
        write_text(self.output / "ledger" / "format.json", json.dumps(marker) + "\n")
        for old in filter(Path.is_dir, (self.root / kind for kind in _LASTING)):
            for path in old.iterdir():
                with replacing(self.output / "ledger" / old.name / path.name) as copy:
                    shutil.copyfile(path, copy)
            # The rename moves all readers at once, and `work/` may be on another disk.
            self.scratch.mkdir(exist_ok=True)
            old.rename(self.scratch / old.name)

    def read(self, name: str, kind: type[Record]) -> Record | None:
        """The record of that name, if it is whole."""
        try:
            head, _, body = self.path(f"{name}.record").read_bytes().partition(b"\n")
            check, _, version = head.decode().partition(" ")
            if check != hashlib.sha256(body).hexdigest():
                return None
            if not version:
                body = json.dumps(format1.upgraded(name, json.loads(body))).encode()
            record: Record = _adapter(kind).validate_json(body)  # type: ignore[arg-type]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return record

    def is_whole(self, record: Path) -> bool:
        """Whether a record's file agrees with its checksum."""
        head, _, body = record.read_bytes().partition(b"\n")
        return head.startswith(hashlib.sha256(body).hexdigest().encode())

    def write(self, name: str, record: object) -> None:
        """Store a dataclass as a line of checksum and format, and a line of JSON."""
        body, path = to_json(record), self.path(f"{name}.record")
        head = f"{hashlib.sha256(body).hexdigest()} {STORE_FORMAT}\n".encode()
        write_bytes(path, head + body, durable=not path.is_relative_to(self.root))

    def cached(
        self, name: str, kind: type[Record], inputs: Sequence[object], build: Callable[[], Record]
    ) -> Record:
        """Return the result stored under `name` if it came from these inputs, or build it."""
        key, stored = digest(*inputs), self.read(name, _Cached[kind])  # type: ignore[valid-type]
        if stored and stored.key == key:
            return stored.value
        value = build()
        self.write(name, _Cached(key, value))
        return value

    def remove(self, name: str) -> None:
        """Forget a record."""
        self.path(f"{name}.record").unlink(missing_ok=True)

    def read_all(self, prefix: str, kind: type[Record]) -> dict[str, Record]:
        """The whole records whose names start so, in order, by the rest of their names."""
        folder, _, start = prefix.partition("/")
        names = sorted(
            path.stem[len(start) :] for path in self.path(folder).glob(f"{start}*.record")
        )
        found = {name: self.read(f"{folder}/{start}{name}", kind) for name in names}
        return {name: record for name, record in found.items() if record is not None}

    def stamps(self, names: Iterable[str]) -> dict[str, tuple[int, int]]:
        """Size and time of those published files that exist, by their path in the output folder."""
        found = {}
        for name in names:
            with suppress(OSError):
                status = (self.output / name).stat()
                found[name] = status.st_size, status.st_mtime_ns
        return found

    def sweep(self) -> None:
        """Remove the scratch files, and what a killed run left half written."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        folders = {self.output / Path(one.pattern).parent for one in registry.PRODUCTS}
        folders.add(registry.ESTIMATES.path(registry.COMPARISON.path(self.output)).parent)
        for folder in [*folders, *self.output.glob("ledger/**/"), self.root, *self.root.glob("*")]:
            for name in os.listdir(folder) if folder.is_dir() else ():  # noqa: PTH208
                if name.endswith(UNFINISHED_SUFFIX):
                    (folder / name).unlink(missing_ok=True)


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
