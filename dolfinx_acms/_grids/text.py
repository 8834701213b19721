"""From bytes to lines, in any encoding and with any line ending."""

import codecs
import re

BYTE_ORDER_MARKS = {  # UTF-32's come first, since one of them starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


def lines_of(data: bytes) -> list[str]:
    """Return all lines of a text file, the empty ones too."""
    text = INVISIBLE.sub("", _decode(data))
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decode(data: bytes) -> str:
    """Decode text. Code pages need not be told apart, since they agree on digits."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data:
        return data.decode(_unmarked_utf_16(data), errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def _unmarked_utf_16(data: bytes) -> str:
    """Tell the byte order from the zero that goes with each ASCII character."""
    even_zeros = data[0::2].count(0)
    odd_zeros = data[1::2].count(0)
    if max(even_zeros, odd_zeros) > 0.4 * len(data) > 10 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    raise ValueError(
        "is neither text nor a NumPy, MATLAB, PNG or TIFF file; unpack an archive, export a "
        "simulator's binary file as text, or save a workbook as CSV"
    )
