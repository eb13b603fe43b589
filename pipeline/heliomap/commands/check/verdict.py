"""What `heliomap check` has to say."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from heliomap.errors import InputError
from heliomap.findings import Code, Finding, Findings, by_code


@dataclass
class CheckReport(Findings):
    """Facts about a run to come, doubts about it, and what would stop it."""

    facts: list[tuple[str, str]] = field(default_factory=list)
    """A topic and a sentence."""

    def tell(self, topic: str, *sentences: str) -> None:
        """Add facts under a topic."""
        self.facts += [(topic, sentence) for sentence in sentences]

    @contextmanager
    def going_on(self) -> Iterator[None]:
        """Note the error that ends the block, so that later checks still run."""
        try:
            yield
        except InputError as error:
            self.add(Code.INPUT_INVALID.error(str(error)))
        except PermissionError as error:
            self.add(
                Code.INPUT_INVALID.error(
                    f"{error.filename}: {error.strerror}. Give this user access to it."
                )
            )


def by_kind(what: str, rejections: Iterable[Finding]) -> Iterator[Finding]:
    """A warning for each kind of rejection, with its count and its first case."""
    for first, *others in by_code(rejections):
        place = ", ".join(filter(None, (first.file, first.place)))
        more = f" (and {len(others)} more like it)" * bool(others)
        yield first.code.warning(f"{what}: {place}: {first.text}{more}")
