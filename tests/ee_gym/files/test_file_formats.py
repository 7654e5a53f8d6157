"""Sound files are read, or refused for their real cause."""

import gzip
import io
import json
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from ee_gym import load_channels

pytestmark = pytest.mark.filterwarnings("error")

TABLE = np.array([[1200.5, 3.25], [2.5, 950.0], [7.0, 4000.75]])
CSV = "1200.5,3.25\n2.5,950\n7,4000.75\n"


def table_in(source, **arguments):
    return load_channels(source, axes="users cells", **arguments).gain[0, 0, 0].T


def by_its_advice(path, cause, name=None, **others):
    """Runs the line that the refusal gives."""
    with pytest.raises(ValueError, match=cause) as refusal:
        table_in(path)
    line = re.search(r"load it with (.*?), and give", str(refusal.value))[1]
    modules = {"np": np, "torch": torch, "scipy": scipy, "h5py": h5py, "json": json} | others
    return eval(
        line, modules | {"FILE": path, "NAME": name, "open": lambda path: io.StringIO(Path(path).read_text())}
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace("\n", "\r\n") + ",,\r\n",
        CSV.replace(",", "\t"),
        CSV.replace(",", ";").replace(".", ","),
        '"1200,5","3,25"\n"2,5",950\n7,"4000,75"',
        "% gains\n# in 1/W\n   1.2005e+03   3.25\n\n   2.5   950\n   7   4000.75",
    ],
)
def test_a_text_table_is_read_however_it_is_written(text, encoding):
    Path("own.csv").write_bytes(text.encode(encoding))
    assert np.array_equal(table_in("own.csv"), TABLE)


def test_headings_are_passed_over_with_a_warning():
    Path("own.csv").write_bytes(f"Données\nnorth,south\n{CSV}".encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2, 'north,south', is taken for headings"):
        assert np.array_equal(table_in("own.csv"), TABLE)


@pytest.mark.parametrize("text", ["30+40i,1\n-2i,6e1-8e1i", " (30+40j)  (1+0j)\n (0-2j)  (60-80j)"])
def test_amplitudes_are_read_as_matlab_and_numpy_write_them(text):
    Path("own.txt").write_text(text)
    assert table_in("own.txt", noise_w=1).tolist() == [[2500, 1], [4, 10_000]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"0,1\n{CSV}", "first row counts up"),
        (",a,b\n0,900,2\n1,3,800\n", "first column counts up"),
        ("900,2\n#N/A,800\n", "line 2 has '#N/A' in column 1"),
        ("900,2\n,\n3,800\n", "line 2 has '' in column 1"),
        (f"{CSV}The end\n", "line 4 has 'The end'"),
        ("1,200;3\n2;4,000\n", "decimals or thousands"),
        ("1,20;3.5\n2;400\n", "decimals or thousands"),
        ("Dear reader,\nno data.\n", "no row of numbers"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, cause):
    Path("own.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        table_in("own.csv")


def test_an_empty_file_is_called_empty_whatever_its_name():
    for name in ("own.csv", "own.npz", "own.mat", "own.h5"):
        Path(name).touch()
        with pytest.raises(ValueError, match="the file is empty"):
            table_in(name)


def test_the_line_for_bare_numbers_loads_them():
    TABLE.tofile("own.dat")
    assert np.array_equal(by_its_advice("own.dat", "bare numbers", DTYPE=float, SHAPE=(3, 2)), TABLE)


def test_the_default_fill_that_scipy_leaves_in_netcdf3_is_no_link():
    save_netcdf3("own.nc", np.where(TABLE == 2.5, 9.969209968386869e36, TABLE))
    assert np.array_equal(
        table_in(by_its_advice("own.nc", "NetCDF 3", "H")), np.where(TABLE == 2.5, 0, TABLE)
    )


def save_netcdf3(path, values=TABLE):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("users", 3)
        file.createDimension("cells", 2)
        file.createVariable("H", "d", ("users", "cells"))[:] = values


def save_external_link(path):
    with h5py.File("other.h5", "w") as other, h5py.File(path, "w") as file:
        other["H"] = TABLE
        file["gain"], file["out"] = h5py.SoftLink("/out/H"), h5py.ExternalLink("other.h5", "/")


@pytest.mark.parametrize(
    ("save", "cause", "name"),
    [
        (lambda path: torch.save(torch.tensor(TABLE), path), "torch file", None),
        (
            lambda path: torch.save(torch.tensor(TABLE), path, _use_new_zipfile_serialization=False),
            "torch file",
            None,
        ),
        (lambda path: scipy.io.savemat(path, {"H": TABLE}, format="4"), "format 4", "H"),
        (lambda path: Path(path).write_text(json.dumps(TABLE.tolist())), "JSON", None),
        (save_netcdf3, "NetCDF 3", "H"),
        (save_external_link, "data elsewhere", "gain"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_line_that_loads_it(save, cause, name):
    save("own.dat")
    assert np.array_equal(table_in(by_its_advice("own.dat", cause, name)), TABLE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (pickle.dumps(TABLE), "a pickle"),
        (gzip.compress(CSV.encode(), mtime=0), "gzipped; unpack it"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"CDF\x05\0\0", "CDF-5"),
        ("xl/workbook.xml", "spreadsheet"),
        ("gains.csv", "zip archive of other files, such as 'gains.csv'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_other_files_are_called_what_they_are(content, cause):
    if isinstance(content, str):
        with zipfile.ZipFile("own.dat", "w") as archive:
            archive.writestr(content, CSV)
    else:
        Path("own.dat").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        table_in("own.dat")


def test_soft_links_within_a_file_are_followed_and_make_no_second_array():
    with h5py.File("own.h5", "w") as file:
        file["runs/a/H"] = TABLE
        links = {"latest": "runs/a", "same": "/latest/./H", "runs/a/top": "/", "loop": "loop", "gone": "none"}
        file.update({name: h5py.SoftLink(target) for name, target in links.items()})
    for variable in (None, "runs.a.H", "latest.H", "same"):
        assert np.array_equal(table_in("own.h5", variable=variable), TABLE)
    for variable in ("loop", "gone"):
        with pytest.raises(ValueError, match=f"{variable} must be .* a link that leads nowhere"):
            table_in("own.h5", variable=variable)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "last_step", "is_readable"),
    [
        ("earliest", "file.flush()", True),
        ("latest", "file.swmr_mode = True", True),
        ("latest", "file.flush()", False),
        ("earliest", "pass", False),
    ],
)
def test_hdf5_that_another_process_writes_is_read_with_a_warning_or_called_held(
    version, last_step, is_readable
):
    code = f"import h5py; file = h5py.File('own.h5', 'w', libver={version!r}); file['H'] = {TABLE.tolist()}"
    command = [sys.executable, "-c", f"{code}; {last_step}; print(flush=True); input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        if is_readable:
            with pytest.warns(UserWarning, match="has it open for writing"):
                assert np.array_equal(table_in("own.h5"), TABLE)
        else:
            with pytest.raises(ValueError, match="has it open for writing"):
                table_in("own.h5")
        writer.communicate(b"\n")


def test_hdf5_that_needs_a_filter_names_it():
    with h5py.File("own.h5", "w") as file:
        stored = file.create_dataset(
            "H", (3, 2), "f8", chunks=(3, 2), compression=300, allow_unknown_filter=True
        )
        stored.id.write_direct_chunk((0, 0), TABLE.tobytes())
    with pytest.raises(ValueError, match=r"H needs HDF5's filter 300.* hdf5plugin"):
        table_in("own.h5")
