"""Detecting a file's format from its first bytes, and writing the standard file."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from ee_gym.files.matlab import list_mat
from ee_gym.files.numpy_files import list_npy, list_npz
from ee_gym.files.tables.text import is_text, read_table
from ee_gym.files.variables import Contents, Variable, loaded_by
from ee_gym.support.storage import atomic_write, opened_npz, write_npz

OCTAVE_SIGNATURES = (b"# Created by Octave", b"# name: ", b"Octave-1-")
USE_V7 = "save it with save -v7 FILE.mat"
TORCH = (
    f"it is a torch file, and nothing is unpickled here; {loaded_by('torch.load(FILE, weights_only=True)')}"
)
EXCEL = (  # As text, its headings and labels are checked.
    "it is a spreadsheet; save it as CSV, as with "
    "pandas.read_excel(FILE, header=None).to_csv('table.csv', header=False, index=False)"
)
NETCDF4_LINE = "netCDF4.Dataset(FILE)[NAME][:]"
IF_MISSING = "write each missing link as 0, or as -inf for gain_db and inf for loss_db"
UNSUPPORTED = {
    rb"\x80\x02\x8a\x0al\xfc\x9c": TORCH,
    rb"\x80[\x02-\x05]": "it is a pickle, which is never loaded; save the array with np.save",
    rb"\x1f\x8b": f"it is gzipped; unpack it, or from Octave, {USE_V7}",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!|.{257}ustar": "it is an archive; unpack it",
    rb"\xd0\xcf\x11\xe0": EXCEL,
    rb"PAR1": f"it is a Parquet table; {loaded_by('pandas.read_parquet(FILE).to_numpy()')}",
    rb"ARROW1": f"it is a Feather table; {loaded_by('pandas.read_feather(FILE).to_numpy()')}",
    rb"CDF[\x01\x02]": "it is NetCDF 3; "
    + loaded_by("scipy.io.netcdf_file(FILE, mmap=False, maskandscale=True).variables[NAME][:]")
    + f". If it has valid_range, _Unsigned or masked integers without a _FillValue, use {NETCDF4_LINE}",
    rb"CDF\x05": f"it is NetCDF's format CDF-5; {loaded_by(NETCDF4_LINE)}",
    rb'.{4}\0{4}{"': f"it is a safetensors file; {loaded_by('safetensors.numpy.load_file(FILE)[NAME]')}",
    rb"[\0-2]\0{3}.{8}[\0\1]\0{3}[^\0]\0{3}[A-Za-z]": (
        f"it is in MATLAB's format 4; {USE_V7}, or {loaded_by('scipy.io.loadmat(FILE)[NAME]')}"
    ),
    rb'\s*({\s*"|\[\s*\[)': f"it is JSON or a printed list; {loaded_by('json.load(open(FILE))')}",
    rb"version https://git-lfs": "it is only Git LFS's pointer to the data; run git lfs pull",
    rb"(?i)\s*<(!doctype )?html": "it is a web page; download the data itself",
}
"""The error message for each unsupported format, by a pattern of the file's first bytes."""
UNSUPPORTED_ZIPS = {r"(^|/)data\.pkl$": TORCH, r"^xl/|^content\.xml$": EXCEL}
"""The error message for each unsupported zip archive, by a pattern of a member's name."""


class Reading(NamedTuple):
    contents: Contents
    warning: str | None = None
    """The warning to give if the file is read in this way."""


def readings_of(path: Path) -> list[Reading]:
    """Return the ways to read a file. Only HDF5 named .mat without MATLAB's header has two."""
    with path.open("rb") as file:
        head, suffix = file.read(512), path.suffix.lower()
    if not head:
        raise ValueError("the file is empty: nothing was saved, or it was cut off at 0 bytes")
    if head.startswith(b"PK"):
        return [Reading(_list_zip(path))]
    if head.startswith(b"\x93NUMPY"):
        return [Reading(list_npy(path))]
    if any(signature in head[:200] for signature in OCTAVE_SIGNATURES):
        raise ValueError(f"it is in one of Octave's own formats; {USE_V7}")

    from ee_gym.files import hdf5  # h5py is slow to import.

    if hdf5.h5py.is_hdf5(path):
        origin, locked = hdf5.origin_of(path), hdf5.lock_warning(path)
        if origin == "octave":
            raise ValueError(f"it is in Octave's own HDF5 format; {USE_V7}")
        if origin == "plain" and suffix == ".mat":
            warning = "it is HDF5 without MATLAB's header, and its axes are read"
            warning = f"{locked}. Also, {warning}" if locked else warning
            return [
                Reading(
                    hdf5.list_hdf5(path, True),
                    f"{warning} in reverse, as MATLAB's; to read them as stored, name it .h5",
                ),
                Reading(hdf5.list_hdf5(path, False), f"{warning} as stored; to say so, name it .h5"),
            ]
        return [Reading(hdf5.list_hdf5(path, origin == "matlab"), locked)]
    if head[126:128] in (b"IM", b"MI"):
        return [Reading(list_mat(path))]
    for signature, cause in UNSUPPORTED.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(cause)
    # The header of a .mat file is text too.
    if suffix != ".npz" and not head.startswith(b"MATLAB") and is_text(head):
        table, warning_texts = read_table(path, "ee_gym.load_channels", IF_MISSING)
        contents = Contents({"table": Variable(table.shape, lambda: table)})
        return [Reading(contents, ". Also, ".join(warning_texts) or None)]
    if suffix == ".npz":  # A zip archive may have other bytes in front.
        return [Reading(list_npz(path))]
    raw = f"if it holds bare numbers, {loaded_by('np.fromfile(FILE, DTYPE).reshape(SHAPE)')}"
    advice = f"from MATLAB or Octave, {USE_V7}" if suffix == ".mat" else raw
    raise ValueError(f"the file is cut off, damaged or none of .npz, .npy, .mat, HDF5 and text; {advice}")


def _list_zip(path: Path) -> Contents:
    with opened_npz(path) as archive:
        members = archive.namelist()
    contents = list_npz(path)
    if members and not any(variable.read for variable in contents.variables.values()):
        for signature, cause in UNSUPPORTED_ZIPS.items():
            if any(re.search(signature, member) for member in members):
                raise ValueError(cause)
        if not any(member.endswith(".npy") for member in members):
            raise ValueError(f"it is a zip archive of other files, such as {members[0]!r}; unpack it")
    return contents


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write the arrays as .mat, HDF5 or .npz, according to the path's suffix."""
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
