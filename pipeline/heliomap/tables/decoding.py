"""Decoding a user's text file, whose encoding is not stated.

The settings file is read through this module, so it must not import NumPy or pandas.
"""

import codecs
import re
import unicodedata
from collections import Counter
from pathlib import Path

from heliomap.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with the mark of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# cp1254 is also Western European: it differs from cp1252 only in the Icelandic letters and Ž.
_CODE_PAGES = ("cp1254", "cp857", "mac_turkish")
_USUAL_LETTERS = "çğıöşüâîûäåæøßéèêëáàãíïñóôõú"
_USUAL_CHARACTERS = frozenset(_USUAL_LETTERS + _USUAL_LETTERS.upper() + "İ°º²³÷×±µ·–—‘’“”\xa0")
"""What Turkish and Western European tables hold outside ASCII."""
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
"""A byte that is not UTF-8, as "surrogateescape" keeps it: the code point 0xDC00 + byte."""
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")
_GARBLED_WORD = re.compile(r"[^\x00-\x7f]{5}|[A-Za-z][³¹¾¼¿£¥¯œŒšŠ][a-z]")
"""How a Cyrillic or a Central European word looks in the wrong code page."""


def read_text(path: Path) -> str:
    """Read a file in any usual encoding, and return its text with `\\n` line ends."""
    try:
        return decode(path.read_bytes(), str(path))[0]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None


def decode(data: bytes, name: str) -> tuple[str, bool]:
    """Return the text of a file, and whether its letters outside ASCII may be wrong.

    `name` names the file in the error that is raised if the data is no text.
    """
    doubtful = False
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(
                f"{name}: starts as {encoding} text but is cut off or damaged. Save it again."
            ) from None
    else:
        text, doubtful = _decode_narrow(data.removeprefix(codecs.BOM_UTF8))
    if "\x00" in text and len(_CONTROL_CHARACTER.findall(text[:2000])) > 2:
        raise InputError(f"{name}: is not text. Save it as UTF-8 text, or a table as xlsx.")
    # Loggers pad with NUL, DOS ends with Ctrl-Z, and joined files keep their byte-order marks.
    text = text.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text), doubtful


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32. Return None for any other encoding."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a NUL next to each ASCII character.
    even, odd = data[:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decode_narrow(data: bytes) -> tuple[str, bool]:
    """Decode UTF-8, and all other bytes by the code page that gives the fewest unusual letters.

    The flag tells whether the result still looks wrong.
    """
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        pass
    # Rows appended by another program leave a file in two encodings, so keep what is UTF-8.
    text = data.decode("utf-8", "surrogateescape")
    counts = Counter(map(ord, _ESCAPED_BYTE.findall(text)))

    def translation(page: str) -> dict[int, str]:
        return {code: bytes([code - 0xDC00]).decode(page, "replace") for code in counts}

    def count_unusual(page: str) -> int:
        letters = translation(page)
        return sum(counts[code] for code in counts if letters[code] not in _USUAL_CHARACTERS)

    page = min(_CODE_PAGES, key=count_unusual)
    text = text.translate(translation(page))
    return text, count_unusual(page) > 0 or bool(_GARBLED_WORD.search(text[:100_000]))
