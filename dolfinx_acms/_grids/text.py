"""From bytes to lines, in any encoding and with any line ending."""

import codecs
import re
from pathlib import Path

from mpi4py import MPI

from dolfinx_acms._parallel.machine import memory_share
from dolfinx_acms._parallel.team import team_of

BYTE_ORDER_MARKS = {  # UTF-32's come first, since one of them starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
BYTES_PER_WORD = 100  # that the readers take at their peak
BYTES_PER_LINE = 250
SAMPLE_BYTES = 2**20


def lines_of(data: bytes) -> list[str]:
    """Return all lines of a text file, the empty ones too."""
    _require_room(data)
    text = INVISIBLE.sub("", _decode(data))
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def lines_of_named_file(path: Path, subject: str) -> list[str]:
    """Return the lines of a file that another one names. `subject` says where it does so."""
    try:
        if not path.is_file():
            raise ValueError("is missing; put it there, or mend the path")
        return lines_of(path.read_bytes())
    except OSError as error:
        raise ValueError(
            f"{subject} names {path}, which cannot be read: {error.strerror}"
        ) from None
    except ValueError as error:
        raise ValueError(f"{subject} names {path}, which {error}") from None


def _require_room(data: bytes) -> None:
    """Refuse text whose words would not fit. A sample from its middle tells how many there are."""
    if len(data) <= SAMPLE_BYTES:
        return
    middle = len(data) // 2
    sample = data[middle : middle + SAMPLE_BYTES]
    words = len(re.findall(rb"[^\s,;|]+", sample))
    lines = max(sample.count(b"\n"), sample.count(b"\r"))
    needed = len(data) * (3 + (BYTES_PER_WORD * words + BYTES_PER_LINE * lines) / len(sample))
    if needed > (share := memory_share(team_of(MPI.COMM_SELF))):
        raise ValueError(
            f"needs about {1e-9 * needed:.3g} GB to be read as text, and a rank has "
            f"{1e-9 * share:.3g} GB; save the values as .npy or TIFF"
        )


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
