"""NumPy's .npz files: zip archives of arrays. Pickles are never loaded."""

from math import prod
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from .._types import Array
from .variables import Refused, Variable, damaged, dense_bytes, describe, unusable

PICKLED = unusable(
    "pickled objects",
    "is an array of Python objects, and pickles are never loaded; write the file with mvcpr.save",
)


def list_archive(archive: ZipFile) -> dict[str, Variable]:
    """The arrays of an archive. Only the header of each is read."""
    members = archive.namelist()
    arrays = [member for member in members if member.endswith(".npy")]
    if members and not arrays:
        raise Refused(f"the file is a zip archive but not .npz; it holds {', '.join(members[:8])}")
    return {member.removesuffix(".npy"): _variable(archive, member) for member in arrays}


def _variable(archive: ZipFile, member: str) -> Variable:
    try:
        with archive.open(member) as file:
            first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, _, dtype = read_header(file)
    except Exception as error:
        return damaged(error)
    if dtype.hasobject:
        return PICKLED

    def read() -> Array:
        with archive.open(member) as file:
            return np.asarray(npy.read_array(file, allow_pickle=False))

    nbytes = max(prod(shape) * dtype.itemsize, dense_bytes(shape, dtype.kind == "c"))
    return Variable(describe(shape, str(dtype)), nbytes, read)
