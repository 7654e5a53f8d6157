"""NetCDF's conventions for missing and packed values, as the netCDF4 library reads them from HDF5."""

import warnings
from typing import Any

import numpy as np

FLOAT_FILL = np.float64(1.875 * 2.0**122)
"""NetCDF stores this value, about 1e37, for a masked float if the variable has no `_FillValue`."""
INTEGER_FILLS = {
    "i1": -(2**7) + 1,
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u1": 2**8 - 1,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}


def decoded(values: np.ndarray, dataset: Any) -> np.ndarray:
    """Return the stored `values` of an h5py dataset, masked and then unpacked by its attributes."""
    if values.dtype.kind == "i" and _is_unsigned(dataset):
        values = values.view(values.dtype.str.replace("i", "u"))
    is_missing = np.zeros(values.shape, bool)
    fills = _stored(dataset, "_FillValue", values.dtype) or _default_fills(dataset, values)
    for fill in fills + _stored(dataset, "missing_value", values.dtype):
        is_missing |= np.isnan(values) if np.isnan(fill) else values == fill
    if values.dtype.kind != "c":
        ends = _stored(dataset, "valid_range", values.dtype)
        for low in ends[:1] if len(ends) == 2 else _stored(dataset, "valid_min", values.dtype):
            is_missing |= values < low
        for high in ends[1:] if len(ends) == 2 else _stored(dataset, "valid_max", values.dtype):
            is_missing |= values > high
    scales, offsets = _numbers(dataset, "scale_factor"), _numbers(dataset, "add_offset")
    if scales.size or offsets.size:
        values = values * np.prod(scales, dtype=float) + np.sum(offsets, dtype=float)
    return np.ma.array(values, mask=is_missing) if is_missing.any() else values


def _is_unsigned(dataset: Any) -> bool:
    flags = np.ravel(dataset.attrs.get("_Unsigned", ())).tolist()
    return any(flag in ("true", "True", b"true", b"True") for flag in flags)


def _default_fills(dataset: Any, values: np.ndarray) -> list[Any]:
    if values.dtype.kind == "f":
        return [FLOAT_FILL]
    file, default = dataset.file, INTEGER_FILLS.get(dataset.dtype.str[1:])
    is_netcdf = "_NCProperties" in file.attrs or file.filename.lower().endswith((".nc", ".nc4"))
    if default is None or not (is_netcdf or dataset.fillvalue == default):
        return []  # In other HDF5 files, the default is an ordinary integer.
    fill = np.array(default).astype(values.dtype)
    if values.itemsize > 1:
        return [fill]
    if (values == fill).any():
        warnings.warn(
            f"{file.filename}: {fill} in {dataset.name} is read as a value, since NetCDF masks no byte by "
            "default; if it stands for a masked value, give the variable that _FillValue",
            stacklevel=2,
        )
    return []


def _stored(dataset: Any, key: str, dtype: np.dtype) -> list[Any]:
    """Return an attribute's numbers in the type of the stored values, or [] if that type cannot hold them."""
    numbers = _numbers(dataset, key)
    with np.errstate(all="ignore"):
        cast = numbers.astype(dtype)
        # Beside `_Unsigned`, an attribute is signed as the stored values are.
        fits = dtype.kind in "fc" or (cast == numbers).all() or (cast.astype(dataset.dtype) == numbers).all()
    if not fits:
        warnings.warn(
            f"{dataset.file.filename}: {key} of {dataset.name} is not used, since the stored type, "
            f"{dtype.name}, cannot hold {numbers[:4].tolist()}",
            stacklevel=2,
        )
    return list(cast) if fits else []


def _numbers(dataset: Any, key: str) -> np.ndarray:
    numbers = np.ravel(dataset.attrs.get(key, ()))
    return numbers if numbers.dtype.kind in "iuf" else np.empty(0)
