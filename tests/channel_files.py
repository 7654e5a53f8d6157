"""Writing channel files as users' tools do."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io


def save_v73(path, variables):
    """As MATLAB does: HDF5 behind a text header, axes reversed, complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            stored = np.atleast_2d(values).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npz(path, variables):
    with Path(path).open("wb") as file:
        np.savez(file, **variables)


def save_v5(path, variables):
    scipy.io.savemat(path, variables, appendmat=False)


def save_v7(path, variables):
    scipy.io.savemat(path, variables, appendmat=False, do_compression=True)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)
