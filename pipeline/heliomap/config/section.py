"""What all sections of the settings share: strict keys, and paths relative to the settings file."""

import glob
import os
from datetime import date
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from heliomap.file_names import parse_path


class Section(BaseModel):
    """A table of the settings file. It is frozen, and refuses unknown keys, NaN and infinity.

    The field names of each subclass are keys of the file, and part of the stored format.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def as_list(value: object) -> object:
    """Let a single value stand for a list of one."""
    return [value] if isinstance(value, str | int | Path) else value


def as_written(value: object) -> str:
    """Spell a single value as TOML does, but without quotes."""
    if isinstance(value, date):
        return value.isoformat()
    return str(value).lower() if isinstance(value, bool) else str(value)


def _settings_folder(info: ValidationInfo) -> Path:
    """Return the folder that the loader passes as context, or else the working directory."""
    return Path((info.context or {}).get("folder", ".")).absolute()


def _expand_home(path: Path | str) -> Path:
    try:
        return Path(parse_path(str(path))).expanduser()
    except RuntimeError:
        raise ValueError("its home folder is unknown. Write ~/ for yours, or a full path") from None


def _anchor_path(path: Path, info: ValidationInfo) -> Path:
    return Path(os.path.normpath(_settings_folder(info) / _expand_home(path)))


def _anchor_patterns(patterns: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
    # The folder's own name is never a pattern, even if it holds brackets.
    folder = Path(glob.escape(str(_settings_folder(info))))
    return tuple(os.path.normpath(folder / _expand_home(pattern)) for pattern in patterns)


AnchoredPath = Annotated[Path, AfterValidator(_anchor_path)]
"""A path that is made absolute, starting from the folder of the settings file."""
Patterns = Annotated[
    tuple[str, ...], Field(min_length=1), BeforeValidator(as_list), AfterValidator(_anchor_patterns)
]
"""One or more glob patterns, which are made absolute in the same way."""
