"""What `heliomap check` has to say."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from heliomap.errors import InputError
from heliomap.findings import Code, Finding, Findings


@dataclass
class CheckReport(Findings):
    """The result of `check`: facts about the coming run, its warnings, and what would stop it."""

    facts: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of a topic, such as "scenes", and a sentence, in the order in which they print."""
    doubts: list[Finding] = field(default_factory=list)
    """What is wrong with the inputs by themselves. The run's own rules decide which of it is worth
    a warning. Only if those are not applied, as after an error, is all of it a warning."""

    def add_doubts(self, topic: str, doubts: Iterable[Finding]) -> None:
        """Add doubts, and state each as a fact, since a run may only sum them up."""
        for doubt in doubts:
            self.doubts.append(doubt)
            self.add_facts(topic, doubt.text)

    def add_facts(self, topic: str, *sentences: str) -> None:
        """Add sentences under a topic."""
        self.facts += [(topic, sentence) for sentence in sentences]

    @contextmanager
    def catch_errors(self) -> Iterator[None]:
        """Record a problem with the input that ends the block, so that later checks still run."""
        try:
            yield
        except InputError as error:
            self.add(Code.INPUT_INVALID.error(str(error)))
        except PermissionError as error:
            text = f"{error.filename}: {error.strerror}. Give this user access to it."
            self.add(Code.INPUT_INVALID.error(text))
