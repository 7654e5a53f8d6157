import io
import zipfile
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest

from channel_files import save_npz, save_v5, save_v73
from ee_gym.channels.own.sources import read_file
from ee_gym.support.seeding import Part


def read_channels(path):
    return read_file(path, None)


GAIN = np.random.default_rng(0).exponential(1e3, (5, 4, 2, 3)).astype(np.float32).astype(float)
SERVING = np.array([1, 0, 1])
NOISE_W = np.array([1e-13, 2e-13, 4e-13])
CHANNEL = np.sqrt(GAIN * NOISE_W) * np.exp(1j * GAIN)


FORMATS = {
    "npz": (save_npz, "my données.NPZ"),
    "v5": (save_v5, "my données.Mat"),
    "v7.3": (save_v73, "my données.mat"),
}


@pytest.fixture(params=FORMATS)
def saved(request):
    def save(**variables):
        writer, name = FORMATS[request.param]
        writer(name, variables)
        return Path(name)

    return save


@pytest.mark.parametrize(
    "variables",
    [
        {"gain": GAIN, "serving": SERVING, "unrelated": np.arange(3.0)},
        {"Gain": np.asfortranarray(GAIN, np.float32), "SERVING": SERVING[:, None] + 1.0},
        {"gain_dB": 10 * np.log10(GAIN), "serving": SERVING[None].astype(np.uint8)},
        {"channel": CHANNEL, "noise_W": NOISE_W, "serving": SERVING + 1},
        {"channel": CHANNEL, "noise_w": NOISE_W[:, None], "serving": SERVING},
        {"channel": CHANNEL / np.sqrt(NOISE_W) * 2, "noise_w": 4.0, "serving": SERVING},
    ],
)
def test_every_way_of_saving_gives_the_same_frames(saved, variables):
    env = gym.make("EECluster-v0", channels=saved(**variables))
    env.reset(seed=0)
    assert env.unwrapped.problem.serving.tolist() == [1, 0, 1]
    for frame in range(7):
        assert env.unwrapped.problem.gain == pytest.approx(GAIN[frame % 5], rel=1e-12)
        env.step(np.zeros(8))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"gain": GAIN}, "no variable serving"),
        ({"serving": SERVING}, "named gain, gain_db or channel, but has none"),
        ({"gain": GAIN, "gain_db": GAIN, "serving": SERVING}, "has gain and gain_db"),
        ({"gain": GAIN, "GAIN": GAIN, "serving": SERVING}, "same name"),
        ({"gain": GAIN.T, "serving": SERVING}, "do not fit serving, which has 3 users in 2 cells"),
        ({"gain": GAIN, "serving": [0, 0, 0]}, "no cell may be empty"),
        ({"gain": GAIN, "serving": [0, 0.5, 1]}, "whole numbers"),
        ({"gain": GAIN[0, 0], "serving": SERVING}, r"gain has shape \(2, 3\)"),
        ({"gain": -GAIN, "serving": SERVING}, "gain must not be negative"),
        ({"gain_db": GAIN * np.nan, "serving": SERVING}, "gain_db must be finite, got NaN"),
        ({"gain": CHANNEL, "serving": SERVING}, "only channel may be complex"),
        ({"channel": CHANNEL, "serving": SERVING}, "needs noise_w"),
        (
            {"channel": CHANNEL[:4], "noise_w": np.ones((4, 3)), "serving": SERVING},
            "both frames and subcarriers",
        ),
        ({"channel": CHANNEL[:, :3], "noise_w": NOISE_W, "serving": SERVING}, "both users and subcarriers"),
        ({"gain": GAIN, "noise_w": 1.0, "serving": SERVING}, "ambiguous"),
        (
            {"channel": CHANNEL[:, :3], "noise_w": NOISE_W[:, None], "serving": SERVING},
            "both users and subcarriers",
        ),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(saved, variables, message):
    with pytest.raises(ValueError, match=message):
        read_channels(saved(**variables))


def test_a_file_cut_off_anywhere_is_named_as_such(saved):
    path = saved(serving=SERVING, gain=GAIN)
    content = path.read_bytes()
    for length in (0, 10, 150, len(content) // 2, len(content) - 30):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="cut off"):
            read_channels(path)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_nothing_is_unpickled():
    np.savez("trap.npz", gain=np.array([Trap()]), serving=SERVING)
    with pytest.raises(ValueError, match="pickled"):
        read_channels(Path("trap.npz"))
    assert not Path("sprung").exists()


def test_a_huge_declared_shape_is_refused_before_it_is_read():
    shape, header = (10**6, 10**4, 2, 3), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.writestr("gain.npy", header.getvalue())
    with h5py.File("huge73.mat", "w") as file:
        file.create_dataset("gain", shape, "f8", chunks=True)
    save_v5("huge5.mat", {"gain": GAIN})
    content = Path("huge5.mat").read_bytes()
    Path("huge5.mat").write_bytes(content.replace(np.int32(GAIN.shape).tobytes(), np.int32(shape).tobytes()))
    for name in ("huge.npz", "huge73.mat", "huge5.mat"):
        with pytest.raises(ValueError, match="too large"):
            read_channels(Path(name))


def test_a_variable_that_points_to_another_file_is_refused():
    save_v73("other.mat", {"gain": GAIN})
    with h5py.File("link.mat", "w") as file:
        file["gain"] = h5py.ExternalLink("other.mat", "gain")
    with pytest.raises(ValueError, match="data elsewhere"):
        read_channels(Path("link.mat"))


@pytest.mark.parametrize("batch", [(10, 2), (20,)])
def test_training_and_evaluation_get_separate_parts_and_a_plain_env_gets_all(batch):
    np.savez("numbered.npz", gain=np.arange(1.0, 21).reshape(*batch, 1, 1, 1), serving=[0])

    def frames_seen(**settings):
        env, seen = gym.make("EECluster-v0", channels="numbered.npz", episode_frames=3, **settings), set()
        for seed in range(80):
            env.reset(seed=seed)
            for _ in range(3):
                seen.add(env.unwrapped.problem.gain.item())
                env.step([0])
        return env.unwrapped.scenario.recording, seen

    assert frames_seen()[1] == set(range(1, 21))
    channels, seen = frames_seen(channel_part="training")
    assert seen == set(range(1, 15))
    assert [channels.frames_of(part).ravel().tolist() for part in list(Part)[1:]] == [
        [15, 16],
        [17, 18, 19, 20],
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"n_cells": 3}, "the channels have 2"), ({"p_out_dbm": 10}, "built-in channel model")],
)
def test_settings_that_contradict_the_file_are_refused(settings, message):
    np.savez("clean.npz", gain=GAIN, serving=SERVING)
    with pytest.raises(ValueError, match=message):
        gym.make("EECluster-v0", channels="clean.npz", **settings)


class Model:
    serving, n_subcarriers, shape = (0, 1), 3, (3, 2, 2)

    def draw(self, rng, n_frames):
        return rng.exponential(100, (n_frames, *self.shape))


def test_a_python_model_is_seeded_and_checked():
    model = Model()
    env = gym.make("EECluster-v0", channels=model)
    first, again, other = (env.reset(seed=seed)[0] for seed in (1, 1, 2))
    assert first.shape == (12,) and np.array_equal(first, again) and not np.array_equal(first, other)
    model.shape = (2, 2, 2)
    with pytest.raises(ValueError, match="draw gave shape"):
        gym.make("EECluster-v0", channels=model).reset()


def test_a_gain_of_zero_is_observed_finitely_and_comes_back_as_zero():
    np.savez("silent.npz", gain_db=[[[-np.inf, 30]]], serving=[0, 0])
    with pytest.warns(UserWarning, match="no station reaches 1 of the 2 users, first user 0; they keep"):
        env = gym.make("EECluster-v0", channels="silent.npz")
    observation, _ = env.reset()
    assert observation in env.observation_space
    assert env.unwrapped.problem_from(observation).gain.ravel().tolist() == [0, pytest.approx(1000, rel=1e-5)]


def test_what_a_python_model_masks_is_no_link():
    model = Model()
    model.draw = lambda rng, n_frames: np.ma.masked_equal(
        np.tile([[100, 7], [1, 100]], (n_frames, 3, 1, 1)), 7
    )
    env = gym.make("EECluster-v0", channels=model)
    env.reset()
    assert env.unwrapped.problem.gain[0].tolist() == [[100, 0], [1, 100]]
