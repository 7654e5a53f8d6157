"""Telling a file's format by its first bytes, and writing the standard file."""

from pathlib import Path
from typing import Any, NamedTuple

from ee_gym.channels.own.reading.matlab import list_mat
from ee_gym.channels.own.reading.numpy_files import list_npy, list_npz
from ee_gym.channels.own.reading.variables import Contents
from ee_gym.support.files import atomic_write, write_npz

OCTAVE_MARKS = (b"# Created by Octave", b"# name: ", b"Octave-1-")
USE_V7 = "save it with save -v7 FILE.mat"


class Reading(NamedTuple):
    contents: Contents
    doubt: str | None = None
    """The warning to give if the file is read in this way."""


def readings_of(path: Path) -> list[Reading]:
    """The ways in which a file can be read, which for nearly all is one."""
    with path.open("rb") as file:
        head, suffix = file.read(512), path.suffix.lower()
    if head.startswith(b"PK"):
        return [Reading(list_npz(path))]
    if head.startswith(b"\x93NUMPY"):
        return [Reading(list_npy(path))]
    if head.startswith(b"\x1f\x8b") or any(mark in head[:200] for mark in OCTAVE_MARKS):
        raise ValueError(f"it is in one of Octave's own formats, or gzipped; {USE_V7}")

    from ee_gym.channels.own.reading import hdf5  # h5py is slow to import.

    if hdf5.h5py.is_hdf5(path):
        origin = hdf5.origin_of(path)
        if origin == "octave":
            raise ValueError(f"it is in Octave's own HDF5 format; {USE_V7}")
        if origin == "plain" and suffix == ".mat":
            doubt = "it is HDF5 without MATLAB's header, and its axes are read"
            return [
                Reading(
                    hdf5.list_hdf5(path, True),
                    f"{doubt} in reverse, as MATLAB's; to read them as stored, name it .h5",
                ),
                Reading(hdf5.list_hdf5(path, False), f"{doubt} as stored; to say so, name it .h5"),
            ]
        return [Reading(hdf5.list_hdf5(path, origin == "matlab"))]
    if head[126:128] in (b"IM", b"MI"):
        return [Reading(list_mat(path))]
    if suffix == ".npz":  # A zip archive may have other bytes in front.
        return [Reading(list_npz(path))]
    cure = f"; from MATLAB or Octave, {USE_V7}" * (suffix == ".mat")
    raise ValueError(f"the file is cut off, damaged or none of .npz, .npy, .mat and HDF5{cure}")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """As .mat, HDF5 or .npz, by the path's ending."""
    import h5py
    import scipy.io

    suffix = path.suffix.lower()
    if suffix == ".npz":
        return write_npz(path, arrays)
    with atomic_write(path) as file:
        if suffix == ".mat":
            scipy.io.savemat(file, arrays, oned_as="column")
        else:
            with h5py.File(file, "w") as root:
                root.update(arrays)
    return None
