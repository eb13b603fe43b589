"""EUMETSAT's wavelet decompressor. It holds the interpreter lock, so it runs in a helper process.

This is a module of its own because the helper imports it. The helper starts quickly as long as
nothing large, such as NumPy, is imported here.
"""

from collections.abc import Sequence

# This block is allocated and freed at once. When glibc has seen so large a block freed, it keeps
# the decoder's buffers between calls. Fresh pages for each segment would cost a seventh more time.
bytes(30_000_000)


def decompress(segment: bytes, spans: Sequence[slice]) -> list[bytes] | None:
    """Decompress an HRIT file, and return these spans of the bytes of its packed pixels.

    Returns None if the library refuses the file.
    """
    from pyPublicDecompWT import xRITDecompress  # type: ignore[import-not-found, unused-ignore]

    try:
        decoder = xRITDecompress()
        decoder.decompress(segment)
        content = memoryview(decoder.data())
    except (RuntimeError, ValueError, IndexError):
        return None
    # The result is a whole HRIT file, whose bytes 4 to 7 give the length of its head.
    pixels = content[int.from_bytes(content[4:8], "big") :]
    return [bytes(pixels[span]) for span in spans]
