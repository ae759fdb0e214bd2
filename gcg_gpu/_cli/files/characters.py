"""Text as an array of bytes, where NumPy finds a character several times faster than `str` does."""

import numpy as np

NEWLINE = ord("\n")
_IS_ODD = np.array([byte.bit_count() % 2 == 1 for byte in range(256)])


def encoded(text: str) -> tuple[bytes, str]:
    """With its codec: Latin-1 where it can be, since Python holds such text so and need only copy it, or else UTF-8.

    In both, no byte of any other character is an ASCII one.
    """
    try:
        return text.encode("latin-1"), "latin-1"
    except UnicodeEncodeError:
        return text.encode(errors="surrogatepass"), "utf-8"


def text_of(codes: np.ndarray, codec: str) -> str:
    return str(codes.data, codec, errors="surrogatepass")


def narrow_codes_of(text: str) -> np.ndarray:
    """One byte a character, which is quicker to make. Those past Latin-1 are lost."""
    return np.frombuffer(text.encode("latin-1", errors="replace"), np.uint8)


def line_count(text: str | bytes) -> int:
    codes = narrow_codes_of(text) if isinstance(text, str) else np.frombuffer(text, np.uint8)
    return int(np.count_nonzero(codes == NEWLINE))


def is_odd_before(marks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each place, whether an odd number of the marks before it are set. Eight are summed at a time."""
    bits = np.packbits(marks, bitorder="little")
    byte, bit = np.divmod(places, 8)
    return _IS_ODD[np.bitwise_xor.accumulate(bits)[byte] ^ (bits[byte] >> bit << bit)]
