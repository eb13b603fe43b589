"""EUMETSAT's wavelet decompressor. It holds the interpreter lock, so it runs in a helper process.

The helper imports this module, and starts quickly as long as nothing large is imported here.
"""

from collections.abc import Sequence

# Once glibc has seen so large a block freed, it keeps the decoder's buffers between calls. Fresh
# pages for each segment would cost a seventh more time.
bytes(30_000_000)


def decompress(segment: bytes, spans: Sequence[slice]) -> list[bytes] | None:
    """Parts of the packed pixels of an HRIT file; None if the library refuses it."""
    from pyPublicDecompWT import xRITDecompress  # type: ignore[import-not-found, unused-ignore]

    try:
        decoder = xRITDecompress()
        decoder.decompress(segment)
        plain = memoryview(decoder.data())
    except (RuntimeError, ValueError, IndexError):
        return None
    pixels = plain[int.from_bytes(plain[4:8], "big") :]
    return [bytes(pixels[span]) for span in spans]
