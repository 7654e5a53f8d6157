"""Write the folder that pins a release: `python tests/releases/pin.py tests/releases/COMMIT`.

Run it with that release installed. It uses public names only, so test_releases.py can take the same
measurements of any later code and hold them against the folder.
"""

import contextlib
import csv
import dataclasses
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from importlib.metadata import entry_points
from pathlib import Path

import gymnasium as gym
import numpy as np
import scipy.io
from stable_baselines3 import PPO

import ee_agents
import ee_baselines
import ee_gym

TINY = {"n_cells": 2, "n_subcarriers": 2, "users_per_cell": 2, "episode_frames": 6}
RUNS = {  # The off-policy learners make their first update after 1000 steps.
    "ppo": ("EECluster-v0", "ppo", {"steps": 600, "vary": {"p_max_dbm": (20, 40)}}),
    "ppo-traffic": ("EEClusterTraffic-v0", "ppo", {"steps": 4000}),
    "hybrid": ("EEClusterDelayed-v0", "hybrid", {"steps": 600, "proposals": 3}),
    "flat_ppo": ("EECluster-v0", "flat_ppo", {"steps": 2000}),
    "sac": ("EECluster-v0", "sac", {"steps": 1300}),
    "td3": ("EECluster-v0", "td3", {"steps": 1300}),
}
SHIPPED = [
    *((kind, "EECluster-v0", name) for kind in ("ppo", "hybrid") for name in ("gee", "sum_ee", "prod_ee")),
    ("ppo", "EEClusterDelayed-v0", "gee"),
    ("ppo", "EEClusterTraffic-v0", "gee"),
]
VARIANTS = {
    "default": {},
    "other": {
        "objective": "prod_ee",
        "constraint": "per_bs",
        "scheduling": "agent",
        "users_per_cell": [1, 2, 3],
        "weights": [1, 2, 3, 1, 2, 3],
        "p_out_dbm": 10,
        "shadowing_per_subcarrier": True,
        "estimation_error": 0.1,
    },
}
OBJECTIVES, CONSTRAINTS = ("gee", "sum_ee", "prod_ee", "sum_rate"), ("per_subcarrier", "per_bs")
METHODS = ("paper", "global", "noise_limited", "cvxpy", "wmmse")
SCENARIO_FILE = (
    'env = "EECluster-v0"\nobjective = "Sum-EE"\np_max_dbm = "30 dBm"\nchannels = "channels.npz"\n'
)


def command(*arguments):
    """What `ee-gym` prints."""
    (entry,) = entry_points(group="console_scripts", name="ee-gym")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert entry.load()([str(argument) for argument in arguments]) == 0
    return printed.getvalue()


def digest(values):
    """A few numbers that change if any of `values` does, or their order."""
    flat = np.ravel(values).astype(float)
    return [flat.size, *flat[:3].tolist(), float(flat @ np.linspace(1, 2, flat.size) / flat.size)]


def episode(env):
    """Two seeded episodes of random actions."""
    rng, steps = np.random.default_rng(0), []
    for seed in (7, None):
        observation, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            action = rng.uniform(-1, 1, env.action_space.shape)
            following, reward, _, is_over, info = env.step(action)
            steps.append({"observation": observation, "reward": reward} | info)
            observation = following
    return {name: digest([step[name] for step in steps]) for name in steps[0]}


def actions(agent, env):
    """What an agent does in a few frames, after some with low power so that queues are not empty."""
    env.reset(seed=3)
    seen = [env.step(np.full(env.action_space.shape, -0.9))[0] for _ in range(4)]
    return digest(agent.predict(np.array(seen), deterministic=True)[0])


def shipped_actions(kind, env_id, objective):
    env = gym.make(env_id, objective=objective)
    return actions(ee_agents.pretrained(kind, env), env)


def solved(method, objective, constraint):
    settings = {"constraint": constraint, "n_subcarriers": 4, "p_max_dbm": 15}
    envs = gym.make_vec("EEClusterDense-v0", 3, **settings)
    envs.reset(seed=0)
    return ee_baselines.solve(envs.unwrapped.problem, objective, method).value.tolist()


def arguments_of(function):
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Each public function, class and member, with its arguments; None for what is not called."""
    owners = exported(ee_gym) | exported(ee_baselines) | exported(ee_agents)
    names = {
        name: arguments_of(owner.__init__ if is_ours(owner) else owner) for name, owner in functions(owners)
    }
    for name, owner in (owners | faces()).items():
        for member, value in members(owner):
            names[f"{name}.{member}"] = arguments_of(value) if inspect.isfunction(value) else None
    return names


def exported(package):
    found = {}
    for name in package.__all__:
        value = getattr(package, name)
        found |= exported(value) if inspect.ismodule(value) else {f"{package.__name__}.{name}": value}
    return found


def functions(owners):
    """Policies and errors are returned or raised, and a protocol is implemented; none is built by a user."""
    not_built = ("Policy", "SolverError", "ChannelModel")
    return [(name, owner) for name, owner in owners.items() if name.rpartition(".")[2] not in not_built]


def is_ours(owner):
    return inspect.isclass(owner) and owner.__module__.startswith("ee_")


def faces():
    return {
        "env": type(gym.make("EECluster-v0").unwrapped),
        "vector env": type(gym.make_vec("EECluster-v0").unwrapped),
        "parallel env": type(ee_gym.parallel_env()),
    }


def members(owner):
    if not inspect.isclass(owner):
        return []
    found = {name: None for base in filter(is_ours, owner.__mro__) for name in vars(base)}
    found |= (
        {field.name: None for field in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else {}
    )
    internal = ("name", "caveat", "fingerprint", "for_scenario")
    return [
        (name, getattr(owner, name, None))
        for name in found
        if not name.startswith("_") and name not in internal
    ]


def flags():
    commands = re.findall(r"^  (\w+) ", command("--help").partition("Commands:")[2], re.MULTILINE)
    options = {
        name: re.findall(r"^  (-.*?)(?:  |$)", command(name, "--help"), re.MULTILINE) for name in commands
    }
    return {name: sorted(re.findall(r"--[\w-]+", " ".join(lines))) for name, lines in options.items()}


def keys_of(value, prefix=""):
    """The keys of nested JSON, as paths."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, prefix)}
    if isinstance(value, dict):
        return {f"{prefix}{name}" for name in value}.union(
            *(keys_of(value[name], f"{prefix}{name}/") for name in value)
        )
    return set()


def keys_in(path):
    if path.suffix == ".json":
        return sorted(keys_of(json.loads(path.read_text(encoding="utf-8"))))
    if path.suffix == ".csv":
        return sorted(next(csv.reader(path.read_text(encoding="utf-8").splitlines())))
    if path.suffix not in (".npz", ".mat"):
        return []
    arrays = dict(np.load(path)) if path.suffix == ".npz" else scipy.io.loadmat(path)
    return sorted({*arrays, *keys_of(json.loads(arrays["settings"].item()), "settings/")})


def stored_keys(folder, env_ids, studies=()):
    """The keys in the files of reports, solutions and studies (by default all)."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        for env_id in env_ids:
            ee_agents.compare(gym.make(env_id, **TINY), drops=2, out=out / env_id, progress=False)
        for suffix in ("npz", "mat", "csv"):
            command("solve", folder / "channels.npz", "--method=global", f"--out={out}/solution.{suffix}")
        command("paper", *studies, "--drops=2", "--n-subcarriers=2", f"--out={out}/studies")
        files = [path for path in sorted(out.rglob("*.*")) if path.parent.name != "chunks"]
        return {path.relative_to(out).as_posix(): keys_in(path) for path in files}


def defaults(env_id):
    return gym.make(env_id).unwrapped.scenario.settings()


def from_scenario_file(folder):
    with tempfile.TemporaryDirectory() as scratch:
        command(
            "compare", "max_power", f"--scenario={folder}/scenario.toml", "--no-optimum", f"--out={scratch}"
        )
        rows = json.loads(Path(scratch, "comparison.json").read_text(encoding="utf-8"))["rows"]
    return {row["policy"]: row["reward"] for row in rows}


def write_user_files(folder):
    rng = np.random.default_rng(0)
    serving = np.array([1, 0, 1])
    gain = rng.exponential(np.where(np.arange(2)[:, None] == serving, 1e3, 30), (5, 3, 4, 2, 3))
    np.savez(folder / "channels.npz", gain_db=10 * np.log10(gain), serving=serving)
    noise_w = np.array([1e-13, 2e-13, 4e-13])
    variables = {
        "channel": np.sqrt(gain * noise_w) * np.exp(1j * gain),
        "noise_w": noise_w,
        "serving": serving + 1,
    }
    scipy.io.savemat(folder / "channels.mat", variables)
    (folder / "scenario.toml").write_text(SCENARIO_FILE, encoding="utf-8")


def write_agents(folder):
    """Train and store the runs and the Stable-Baselines3 model, and return how each one acts."""
    acting = {}
    for name, (env_id, algorithm, options) in RUNS.items():
        env = gym.make(env_id, **TINY)
        agent = ee_agents.train(env, algorithm, out=folder / "runs" / name, progress=False, **options)
        (folder / "runs" / name / "learning_curve.png").unlink()
        acting[name] = {"env": env_id, "actions": actions(agent, env)}
    env = gym.make("EECluster-v0", **TINY)
    options = {"n_steps": 4, "gamma": 0, "seed": 0, "policy_kwargs": {"net_arch": {"pi": [8], "vf": []}}}
    model = PPO(ee_agents.SubcarrierPolicy, ee_agents.SubcarrierVecEnv(env, 2), **options).learn(256)
    model.save(folder / "subcarrier_policy.zip")
    return {"runs": acting, "subcarrier_policy": actions(ee_agents.SubcarrierAgent(model, env), env)}


def write(folder):
    folder.mkdir()
    write_user_files(folder)
    env_ids = [name for name, spec in gym.registry.items() if "ee_gym" in str(spec.entry_point)]
    spec = gym.wrappers.ClipAction(gym.make("EEClusterDense-v0", objective="sum_ee", **TINY)).spec
    (folder / "env_spec.json").write_text(spec.to_json() + "\n", encoding="utf-8")
    pinned = write_agents(folder) | {
        "shipped": {" ".join(case): shipped_actions(*case) for case in SHIPPED},
        "env_spec": episode(gym.make(spec)),
        "episodes": {
            f"{env_id} {variant}": episode(gym.make(env_id, **settings))
            for env_id in env_ids
            for variant, settings in VARIANTS.items()
        },
        "channel_files": {
            name: episode(gym.make("EECluster-v0", channels=folder / name, episode_frames=4))
            for name in ("channels.npz", "channels.mat")
        },
        "scenario_file": from_scenario_file(folder),
        "solved": {
            f"{method} {objective} {constraint}": solved(method, objective, constraint)
            for method in METHODS
            for objective in OBJECTIVES
            for constraint in CONSTRAINTS
        },
        "defaults": {env_id: defaults(env_id) for env_id in env_ids},
        "names": public_names(),
        "flags": flags(),
        "keys": stored_keys(folder, env_ids),
    }
    sections = (
        f' "{name}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value[key])}" for key in value)
        + "\n }"
        if isinstance(value, dict)
        else f' "{name}": {json.dumps(value)}'
        for name, value in pinned.items()
    )
    (folder / "pinned.json").write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        write(Path(sys.argv[1]))
