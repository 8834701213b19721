"""Files for `read_grid` to read, and the form of its refusals."""

import re

import numpy as np
import pytest

import dolfinx_acms as acms

# The diagonal of the sealed tensor of SPE9 in cells of 300 x 300 x 20, by trilinear elements.
SPE9_SEALED = [84.389, 35.4513, 0.204604]


def reader(folder):
    """Return a `read_grid` that takes a file's contents. The file has no ending to go by."""

    def read(contents, shape=None, **options):
        path = folder / "field"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return acms.read_grid(path, shape, **options)

    return read


def refusal(message=""):
    """Expect a `ValueError` of one line, which names the file and holds the message."""
    return pytest.raises(ValueError, match=rf"\A.*field: .*{re.escape(message)}.*\Z")


def wrap(values, width, spell="{:25.17E}".format):
    """Return values as a Fortran program writes them, with this many to a line."""
    words = [spell(value) for value in np.ravel(values)]
    return "".join(" ".join(words[i : i + width]) + "\n" for i in range(0, len(words), width))
