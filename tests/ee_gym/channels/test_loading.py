import itertools
import math
import struct
import warnings
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
import torch

from channel_files import save_hdf5, save_npz, save_v5, save_v7, save_v73
from ee_gym import load_channels
from helpers import frames

pytestmark = pytest.mark.filterwarnings("error")

SERVING = np.array([0, 0, 1, 1])
GAIN = np.random.default_rng(0).exponential(
    np.where(np.arange(2)[:, None] == SERVING, 1e4, 1e2), (5, 3, 8, 2, 4)
)
NOISE_W = 1e-15
WRITERS = {"a.npz": save_npz, "a.mat": save_v5, "b.mat": save_v7, "c.mat": save_v73, "a.h5": save_hdf5}
FORMS = {
    "gain": lambda gain: gain,
    "gain_db": lambda gain: 10 * np.log10(gain),
    "loss_db": lambda gain: -10 * np.log10(gain),
    "channel": lambda gain: np.sqrt(gain) * np.exp(1j * np.log(gain)),
}


def in_env(channels, **settings):
    return gym.make("EECluster-v0", channels=channels, **settings).unwrapped.scenario.recording


def test_any_order_and_merging_of_axes_any_kind_and_any_format_give_the_same_gains():
    rng = np.random.default_rng(0)
    for trial in range(160):
        factors = {
            "drops": [2],
            "frames": [2, 3],
            "subcarriers": [1, 2],
            "cells": [2],
            "users": [2, 2],
            "_": [1, 1],
        }
        factors = {
            name: sizes[: rng.integers(name in ("cells", "users"), 3)] for name, sizes in factors.items()
        }
        n_users = math.prod(factors["users"])
        shape = [math.prod(sizes) for name, sizes in factors.items() if name != "_"]
        serving = np.arange(n_users) % 2
        gain = rng.uniform(1, 2, shape) * np.where(np.arange(2)[:, None] == serving, 1e4, 1e2)
        standard = [name for name, sizes in factors.items() for _ in sizes]
        names = rng.permutation(standard).tolist()
        # The axes of one name keep their order among themselves.
        order = [standard.index(name) + names[:place].count(name) for place, name in enumerate(names)]
        noise_w, kind = (
            NOISE_W * rng.uniform(1, 2, n_users if shape[2] != n_users else ()),
            list(FORMS)[trial % 4],
        )
        source = (
            FORMS[kind](gain * noise_w).reshape(list(itertools.chain(*factors.values()))).transpose(order)
        )
        where = rng.choice([*WRITERS, "a.npy", "array", "tensor"]).item()
        if where in WRITERS:
            as_matlab = source.reshape(np.trim_zeros(np.subtract(source.shape, 1), "b") + 1)
            WRITERS[where](where, {"H": as_matlab if where.endswith(".mat") else source, "other": np.ones(3)})
        elif where == "a.npy":
            np.save(where, source)
        given = {"array": source, "tensor": torch.tensor(source, requires_grad=True)}.get(where, where)
        noise = {"noise_w": noise_w} if trial % 3 else {"noise_dbm": 10 * np.log10(noise_w) + 30}
        loaded = in_env(load_channels(given, kind=kind, axes=" ".join(names), **noise))
        assert loaded.gain == pytest.approx(gain, rel=1e-10), (names, kind, where)
        assert np.array_equal(loaded.serving, serving)


def test_a_standard_file_in_hdf5_needs_no_conversion():
    save_hdf5(
        "own.hdf5", {"channel": FORMS["channel"](GAIN * NOISE_W), "noise_w": NOISE_W, "serving": SERVING}
    )
    assert in_env("own.hdf5").gain == pytest.approx(GAIN)


@pytest.mark.parametrize("save", [save_v5, save_v7, save_hdf5])
def test_a_field_of_a_struct_is_read_with_the_noise_and_serving_beside_it(save):
    fields = {"H": FORMS["gain_db"](GAIN * NOISE_W), "noise_dBm": -120.0, "serving": [1, 1, 2, 1]}
    path = "own.h5" if save is save_hdf5 else "own.mat"
    save(
        path,
        {f"out/run/{name}": x for name, x in fields.items()}
        if save is save_hdf5
        else {"out": {"note": "a", "run": fields}},
    )
    loaded = load_channels(path, variable="out.run.H", kind="gain_db")
    assert loaded.gain == pytest.approx(GAIN) and loaded.serving.tolist() == [0, 0, 1, 0]


def test_a_noise_with_the_sources_own_axes_follows_them():
    noise_w = NOISE_W * np.arange(1.0, 4).reshape(3, 1, 1, 1)
    source = (GAIN[0] * noise_w).transpose(3, 2, 1, 0)
    assert load_channels(source, axes="users stations subcarriers frames", noise_w=noise_w.T).gain[
        0
    ] == pytest.approx(GAIN[0])


def test_where_the_strongest_station_differs_by_drop_each_cell_keeps_what_every_drop_has():
    best = np.array([[0, 1, 1, 1, 0], [1, 0, 0, 0, 1]])
    gain = (np.where(np.arange(2)[:, None] == best[:, None], 1e4, 1e2) + np.arange(5))[:, None, None]
    with pytest.warns(
        UserWarning, match=r"\[2, 2\] in the cells; 1 of the 5 users of each drop are left out"
    ):
        loaded = load_channels(gain)
    assert loaded.serving.tolist() == [0, 0, 1, 1]
    assert (loaded.gain[:, 0, 0, 0] % 100).tolist() == [[0, 4, 1, 2], [1, 2, 0, 4]]


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (
            np.ones((4, 2, 2, 1, 1, 8)),
            {"axes": "users _ cells _ _ subcarriers"},
            "has size 2. A link has one antenna",
        ),
        (GAIN, {"axes": "frames cells users"}, "axes has 3 names"),
        (GAIN, {"axes": "drops time subcarriers cells users"}, "unknown axis 'time'"),
        (GAIN[..., :2], {}, "no user hears cell 1 best in 5 of the 5 drops"),
        (GAIN + 0j, {}, "needs noise_w"),
        (-GAIN, {}, "give its kind"),
        (GAIN, {"noise_w": -120}, "give a noise in dBm as noise_dbm"),
        (GAIN, {"noise_w": 1, "noise_dbm": 30}, "exclude each other"),
        (np.broadcast_to(1.0, (10**5, 10**5, 1)), {}, "too large"),
        ({"H": GAIN}, {}, "source must be a path, or an array"),
    ],
)
def test_what_cannot_be_read_in_one_way_is_refused_by_name(source, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        load_channels(source, **arguments)


@pytest.mark.parametrize("path", WRITERS)
def test_a_refusal_lists_what_the_file_holds_and_its_advice_gives_the_right_gains(path):
    WRITERS[path](path, {"gain_db": FORMS["gain_db"](GAIN * NOISE_W), "noise_w": NOISE_W, "serving": SERVING})
    with pytest.raises(
        ValueError, match=r"load_channels\(FILE, kind='gain_db'\).* holds .*gain_db \(5, 3, 8, 2, 4\)"
    ):
        in_env(path)
    assert load_channels(path, kind="gain_db").gain == pytest.approx(GAIN)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"gain": np.sqrt(GAIN * NOISE_W)}, "amplitudes in place of powers"),
        ({"gain": np.sqrt(GAIN * NOISE_W) / NOISE_W}, "amplitudes may stand in place of powers"),
        ({"channel": GAIN * NOISE_W, "noise_w": NOISE_W}, "may hold a power"),
        ({"gain": GAIN * NOISE_W}, "noise may be left out"),
        ({"gain_db": FORMS["loss_db"](GAIN * NOISE_W)}, "a loss in place of a gain"),
        ({"gain": GAIN[..., ::-1]}, "100% of the users are not on their strongest station"),
    ],
)
def test_a_usual_mistake_gets_one_warning_with_its_cause_though_one_link_is_strong(variables, message):
    next(iter(variables.values()))[0, 0, 0, 0, 0] = 100
    np.savez("mistake.npz", serving=SERVING, **variables)
    for read in (lambda: in_env("mistake.npz"), lambda: in_env(load_channels("mistake.npz"))):
        with pytest.warns(UserWarning, match=message) as caught:
            read()
        assert len(caught) == 1


def test_a_python_model_that_leaves_out_the_noise_is_warned_of_once():
    class Raw:
        serving, n_subcarriers = (0,), 1

        def draw(self, rng, n_frames):
            return np.full((n_frames, 1, 1, 1), 1e-11)

    env = gym.make("EECluster-v0", channels=Raw())
    with pytest.warns(UserWarning, match="noise may be left out"):
        env.reset()
    env.reset()


@pytest.mark.parametrize("p_max_dbm", [-10, 50])
@pytest.mark.parametrize(
    "settings",
    [
        {"p_out_dbm": 40},
        {"site_distance_m": 200},
        {"site_distance_m": 5000},
        {"n_cells": 19, "shadowing_db": 12},
    ],
)
def test_our_own_channels_get_no_warning(settings, p_max_dbm):
    problem = frames(4, **settings)
    loaded = in_env(load_channels(problem.gain[:, None], serving=problem.serving), p_max_dbm=p_max_dbm)
    assert np.array_equal(loaded.gain[:, 0], problem.gain)


def test_a_matlab_file_opens_though_it_holds_an_object():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")

    save_v7("own.mat", {"gain": GAIN, "serving": SERVING, "cells": np.array([1, "a"], object)})
    opaque = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, text) for text in (b"title", b"MCOS", b"string")
    )
    content = Path("own.mat").read_bytes()
    Path("own.mat").write_bytes(content[:128] + element(14, opaque) + content[128:])
    assert np.array_equal(in_env("own.mat").gain, GAIN)
    with pytest.raises(ValueError, match="title must be a full numeric array, but is an object"):
        load_channels("own.mat", variable="title")


def test_a_damaged_compressed_variable_is_not_read_as_numbers():
    save_v7("own.mat", {"gain": GAIN, "serving": SERVING})
    content = bytearray(Path("own.mat").read_bytes())
    content[3000] ^= 1
    Path("own.mat").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        in_env("own.mat")


@pytest.mark.parametrize(
    "serving", [SERVING == 1, np.arange(2)[:, None] == SERVING, SERVING[:, None] == np.arange(2)]
)
@pytest.mark.parametrize("path", ["a.npz", "b.mat", "a.h5"])
def test_a_logical_serving_is_read(path, serving):
    WRITERS[path](path, {"gain": GAIN, "serving": serving})
    assert np.array_equal(in_env(path).serving, SERVING)


def test_noise_that_matlab_may_have_meant_for_the_drops_is_read_as_before_with_a_warning():
    noise_w, gain = NOISE_W * np.arange(1.0, 5), GAIN[:4]
    save_v7("own.mat", {"channel": np.sqrt(gain * noise_w), "noise_w": noise_w[:, None], "serving": SERVING})
    with pytest.warns(UserWarning, match="read for the users, but may be meant for the drops.*repmat"):
        assert in_env("own.mat").gain == pytest.approx(gain)
    by_drop = noise_w.reshape(4, 1, 1, 1)
    save_v7(
        "own.mat",
        {"channel": np.sqrt(gain * by_drop[..., None]), "noise_w": np.tile(by_drop, 4), "serving": SERVING},
    )
    assert in_env("own.mat").gain == pytest.approx(gain)


def test_plain_hdf5_named_mat_says_in_which_order_it_is_read():
    for stored, message in ((GAIN.T, "in reverse"), (GAIN, "as stored")):
        save_hdf5("own.mat", {"gain": stored, "serving": SERVING})
        with pytest.warns(UserWarning, match=message):
            assert np.array_equal(in_env("own.mat").gain, GAIN)


def test_octaves_own_formats_are_told_how_to_save():
    with h5py.File("hdf5.mat", "w") as file:
        file.create_group("gain").attrs["OCTAVE_NEW_FORMAT"] = 1
    Path("text.mat").write_text("# Created by Octave 7.3.0\n# name: gain\n")
    Path("binary.mat").write_bytes(b"Octave-1-L\0" + bytes(200))
    for path in Path().glob("*.mat"):
        with pytest.raises(ValueError, match=r"Octave's own .*save -v7"):
            load_channels(path)


def test_the_limit_on_sizes_holds_for_every_new_format_before_memory_is_taken():
    shape = (10**5, 10**4, 1, 2, 4)
    with Path("huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("group/H", shape, "f8", chunks=True)
    save_v5("huge.mat", {"out": {"H": GAIN}})
    Path("huge.mat").write_bytes(
        Path("huge.mat").read_bytes().replace(np.int32(GAIN.shape).tobytes(), np.int32(shape).tobytes())
    )
    for path in Path().glob("huge.*"):
        with pytest.raises(ValueError, match="too large"):
            load_channels(path)


@pytest.mark.parametrize("out", ["out.npz", "out.mat", "out.h5"])
def test_convert_writes_a_standard_file_and_says_what_it_read(cli, out):
    save_v7("own.mat", {"PL": FORMS["loss_db"](GAIN[0] * NOISE_W).T, "N0": -120})
    flags = ["--kind=loss_db", "--axes=users cells subcarriers frames", "--noise-dbm=N0", "--out", out]
    code, printed, errors = cli("convert", "own.mat", *flags)
    snr_db = 10 * np.log10(np.median(GAIN[0][..., SERVING, range(4)]) * 10**0.5 / 8)
    assert (code, errors) == (0, [])
    assert "1 drop, 3 frames, 8 subcarriers, 2 cells, 4 users" in printed and f"{snr_db:.1f} dB" in printed
    assert in_env(out).gain[0] == pytest.approx(GAIN[0]) and in_env(out).batch_shape == (3,)
    assert "pass --overwrite" in cli("convert", "own.mat", *flags)[2][0]
    assert printed.splitlines()[0] in cli("solve", out)[1]


IS_HOLE = GAIN < 20


@pytest.mark.parametrize("hidden", [0, -999, np.nan])
@pytest.mark.parametrize("kind", FORMS)
def test_a_masked_value_is_no_link_whatever_lies_under_the_mask(kind, hidden):
    values = np.ma.array(np.where(IS_HOLE, hidden, FORMS[kind](GAIN * NOISE_W)), mask=IS_HOLE)
    with h5py.File("netcdf.nc", "w") as file:
        file.create_dataset("H", data=values.data).attrs["_FillValue"] = [hidden]
    for source in (values, [list(drop) for drop in values], "netcdf.nc"):
        loaded = load_channels(source, kind=kind, noise_w=NOISE_W)
        assert loaded.gain == pytest.approx(np.where(IS_HOLE, 0, GAIN))


def test_a_masked_tensor_keeps_its_mask():
    with warnings.catch_warnings(action="ignore"):  # torch calls it a prototype.
        values = torch.masked.masked_tensor(torch.tensor(GAIN), torch.tensor(~IS_HOLE))
    assert np.array_equal(load_channels(values).gain, np.where(IS_HOLE, 0, GAIN))


@pytest.mark.parametrize(
    ("name", "values"), [("noise_w", [1] * 4), ("noise_dbm", [30] * 4), ("serving", SERVING)]
)
def test_a_masked_noise_or_station_is_refused_unless_the_mask_is_empty(name, values):
    with pytest.raises(ValueError, match=f"{name} has masked values"):
        load_channels(GAIN, **{name: np.ma.array(values, mask=[0, 1, 0, 0])})
    assert load_channels(GAIN, **{name: np.ma.array(values, mask=False)}).gain == pytest.approx(GAIN)


@pytest.mark.parametrize("floor", [0, 1e-15])
def test_a_user_whom_no_station_reaches_is_left_out(floor):
    gain = [[[floor, floor], [1e3, 1], [1, 1e3]], [[1e3, 1], [1, 1e3], [1, 1e3]]]
    with pytest.warns(UserWarning) as caught:
        loaded = load_channels(gain, axes="drops users cells")
    assert "no station reaches 1 of the 6 users of all drops, first user 0 in drop 0" in str(
        caught[0].message
    )
    assert loaded.gain[0, 0, 0].T.tolist() == [[1e3, 1], [1, 1e3]] and loaded.serving.tolist() == [0, 1]
    with pytest.warns(
        UserWarning, match="no station reaches 1 of the 3 users, first user 0; they are left out"
    ):
        assert load_channels(gain[0], axes="users cells").gain[0, 0, 0].T.tolist() == gain[0][1:]


def test_a_user_with_a_signal_midway_between_two_stations_is_kept():
    assert load_channels([[1, 1], [1e3, 1], [1, 1e3]], axes="users cells").serving.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("packing", "db"),
    [({"scale_factor": 0.5, "add_offset": 20}, 25), ({"scale_factor": 4}, 40), ({"add_offset": -3}, 7)],
)
def test_packed_netcdf_is_unpacked_after_it_is_masked(packing, db):
    with h5py.File("packed.nc", "w") as file:
        stored = file.create_dataset("H", data=np.where(IS_HOLE, -128, 10).astype(np.int8))
        stored.attrs.update(packing | {"_FillValue": -128})
    loaded = load_channels("packed.nc", kind="gain_db", serving=SERVING)
    assert loaded.gain == pytest.approx(np.where(IS_HOLE, 0, 10 ** (db / 10)))
