"""NetCDF's masks and packing, in files laid out as the netCDF4 library writes them."""

import h5py
import numpy as np
import pytest

from ee_gym import load_channels

pytestmark = pytest.mark.filterwarnings("error")


def gains(values, dtype, attributes=(), is_netcdf=True, **settings):
    with h5py.File("own.dat", "w") as file:
        if is_netcdf:
            file.attrs["_NCProperties"] = np.bytes_("version=2")
        file.create_dataset("H", data=np.array([values], dtype), **settings).attrs.update(attributes)
    return load_channels("own.dat", axes="subcarriers frames", serving=[0]).gain.ravel().tolist()


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        ("f4", 9.969209968386869e36),
        (">f8", 9.969209968386869e36),
        ("i2", -32767),
        ("u2", 65535),
        (">i4", -2147483647),
        ("u4", 4294967295),
        ("i8", -9223372036854775806),
        ("u8", 18446744073709551614),
    ],
)
def test_the_default_fill_of_a_type_is_no_link(dtype, fill):
    assert gains([90, fill, 80], dtype) == [90, 0, 80]
    assert gains([90, fill, 80], dtype, {"scale_factor": 2}) == [180, 0, 160]
    # Old versions of the library do not mark the file, but give HDF5 the fill value.
    assert gains([90, fill, 80], dtype, is_netcdf=False, fillvalue=np.array(fill, dtype)) == [90, 0, 80]


def test_the_default_fill_is_a_value_in_plain_hdf5_beside_another_fill_and_in_bytes():
    assert gains([90, 65535, 80], "u2", is_netcdf=False) == [90, 65535, 80]
    assert gains([90, 65535, 80], "u2", {"_FillValue": np.uint16(80)}) == [90, 65535, 0]
    with pytest.warns(UserWarning, match="255 in /H is read as a value"):
        assert gains([90, 255, 80], "u1", fillvalue=255) == [90, 255, 80]


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"valid_range": [20, 40]}, [0, 20, 30, 40, 0]),
        ({"valid_min": 20}, [0, 20, 30, 40, 50]),
        ({"valid_max": 40}, [10, 20, 30, 40, 0]),
        ({"valid_range": [20, 40], "valid_min": 30}, [0, 20, 30, 40, 0]),
        ({"valid_range": [20, 40], "scale_factor": 10}, [0, 200, 300, 400, 0]),
        ({"missing_value": [10, 30], "_FillValue": 50}, [0, 20, 0, 40, 0]),
    ],
)
def test_stored_values_that_are_invalid_or_missing_are_no_link(attributes, expected, dtype):
    assert gains([10, 20, 30, 40, 50], dtype, attributes) == expected


def test_a_float64_attribute_is_rounded_as_the_values_were():
    assert gains([90, 1e20, 80], "f4", {"missing_value": 1e20}) == [90, 0, 80]


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "expected"),
    [
        ("i1", [100, -56, -1], {}, [100, 200, 255]),
        ("i1", [100, -56, -1], {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [100, 200, 0]),
        ("i1", [100, -56, -1], {"valid_range": np.int8([0, -6])}, [100, 200, 0]),
        ("i1", [100, -56, -1], {"valid_range": np.int16([0, 250])}, [100, 200, 0]),
        (">i2", [100, -2, -32767], {"scale_factor": 0.5}, [50, 32767, 0]),
        ("i1", [100, -56, -1], {"_Unsigned": "false", "add_offset": 100}, [200, 44, 99]),
    ],
)
def test_unsigned_integers_in_a_signed_type_are_read_as_unsigned(dtype, stored, attributes, expected):
    assert gains(stored, dtype, {"_Unsigned": np.bytes_("true")} | attributes) == expected


def test_a_range_that_the_stored_type_cannot_hold_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="valid_range of /H is not used"):
        assert gains([100, 200], "i2", {"valid_range": [0.5, 150.5], "scale_factor": 0.5}) == [50, 100]
