"""Write the folder that pins a release: `python tests/releases/pin.py tests/releases/COMMIT`.

Run it with that release installed. It uses public names only, so test_releases.py can take the same
measurements of any later code and hold them against the folder. Every release stores its own runs, saved
models, specs and channel files, since it may write them differently. Numbers and names are pinned only if new
or changed.
"""

import contextlib
import csv
import dataclasses
import inspect
import io
import itertools
import json
import re
import sys
import tempfile
import warnings
from importlib.metadata import entry_points
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import scipy.io
import stable_baselines3

import ee_agents
import ee_baselines
import ee_gym
from ee_gym.wrappers import DiscretePower, PerSubcarrier, Wideband

TINY = {"n_cells": 2, "n_subcarriers": 2, "users_per_cell": 2, "episode_frames": 6}
SMALL_NETWORK = [8, 8]
RUNS = {  # The off-policy learners make their first update after 1000 steps.
    "ppo": ("EECluster-v0", "ppo", {"steps": 600, "vary": {"p_max_dbm": (20, 40)}}),
    "ppo-traffic": ("EEClusterTraffic-v0", "ppo", {"steps": 4000}),
    "ppo-sleep": ("EEClusterSleep-v0", "ppo", {"steps": 4000}),
    "hybrid": ("EEClusterDelayed-v0", "hybrid", {"steps": 600, "proposals": 3}),
    "flat_ppo": ("EECluster-v0", "flat_ppo", {"steps": 2000}),
    "sac": ("EECluster-v0", "sac", {"steps": 1300}),
    "td3": ("EECluster-v0", "td3", {"steps": 1300}),
    "graph": ("EEClusterUrban-v0", "graph", {"steps": 600, "vary": {"n_cells": (2, 3)}}),
    "ppo-min_rates": ("EEClusterMinRate-v0", "ppo", {"steps": 1200}),
    "reinforce": ("EECluster-v0", "reinforce", {"steps": 600}),
    "reinforce-sleep": ("EEClusterSleep-v0", "reinforce", {"steps": 4000, "net_arch": [8] * 3}),
}
RECIPES = [  # An algorithm of Stable-Baselines3, and an id.
    *(
        f"{name} EECluster{task}-v0"
        for name in ("PPO", "TD3", "SAC", "DQN")
        for task in ("", "PerSubcarrier")
    ),
    *(f"{name} EECluster{task}-v0" for name in ("PPO", "DQN") for task in ("Traffic", "Sleep")),
    "PPO EEClusterMinRate-v0",
]
SHIPPED = [
    *((kind, "EECluster-v0", name) for kind in ("ppo", "hybrid") for name in ("gee", "sum_ee", "prod_ee")),
    ("ppo", "EEClusterDelayed-v0", "gee"),
    ("ppo", "EEClusterTraffic-v0", "gee"),
    ("ppo", "EEClusterSleep-v0", "gee"),
    ("ppo", "EEClusterMinRate-v0", "gee"),
    *(("graph", "EECluster-v0", name) for name in ("gee", "sum_ee", "prod_ee", "sum_rate")),
    *(("reinforce", f"EECluster{task}-v0", "gee") for task in ("", "Traffic", "Sleep")),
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
    "moving": {"speed_mps": 20, "objective": "sum_ee", "delay_frames": 1},
    "umi": {"channel_model": "umi"},
    "rma": {"channel_model": "rma"},
}
WRAPPED = {  # An id, its settings, and its wrappers from the inside out.
    "per_subcarrier": ("EEClusterDense-v0", {"objective": "sum_ee"}, PerSubcarrier),
    "discrete": ("EEClusterDense-v0", {"objective": "sum_ee"}, lambda env: DiscretePower(env, [-1, 0.2, 1])),
    "both": ("EEClusterDense-v0", {"objective": "sum_ee"}, PerSubcarrier, DiscretePower),
    "wideband": ("EEClusterTraffic-v0", {"load_profile": [1, 2]}, Wideband),
    "wideband_sleep": ("EEClusterSleep-v0", {"episode_frames": 200}, Wideband),
    "discrete_wideband": ("EEClusterSleep-v0", {"episode_frames": 200}, Wideband, DiscretePower),
    "user_prices": ("EEClusterMinRate-v0", {}, ee_baselines.UserPrices),
}
CONVERTED = ("converted.npz", "converted.mat", "converted.h5")
OBJECTIVES, CONSTRAINTS = ("gee", "sum_ee", "prod_ee", "sum_rate"), ("per_subcarrier", "per_bs")
METHODS = ("paper", "global", "noise_limited", "cvxpy", "wmmse", "search")
FIRST = Path(__file__).parent / "edd0900"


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
    """Two seeded episodes of random actions, or 40 if each is one subcarrier."""
    rng, steps, space = np.random.default_rng(0), [], env.action_space
    for seed in (7, *[None] * (39 if "subcarrier" in env.reset()[1] else 1)):
        observation, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            if isinstance(space, gym.spaces.Box):
                action = rng.uniform(-1, 1, space.shape)
            else:
                action = rng.integers(space.nvec if space.shape else space.n)
            following, reward, terminated, truncated, info = env.step(action)
            is_over = terminated or truncated
            steps.append({"observation": observation, "reward": reward} | info)
            observation = following
    return {name: digest([step[name] for step in steps]) for name in steps[0]}


def actions(agent, env):
    """What an agent does in a few frames, after some with low power so that queues are not empty."""
    env.reset(seed=3)
    seen = [env.step(np.full(env.action_space.shape, -0.9))[0] for _ in range(4)]
    return digest(agent.predict(np.array(seen), deterministic=True)[0])


def shipped_actions(kind, env_id, objective, load=ee_agents.pretrained):
    env = gym.make(env_id, objective=objective)
    return actions(load(kind, env), env)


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


def stored_keys(env_ids, studies=()):
    """The keys in the files of reports, sweeps, solutions and studies (by default all)."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        for env_id in env_ids:
            ee_agents.compare(gym.make(env_id, **TINY), drops=2, out=out / env_id, progress=False)
        tiny = gym.make("EECluster-v0", **TINY)
        ee_agents.sweep(tiny, [], "p_max_dbm", [20, 30], drops=2, out=out / "sweep", progress=False)
        for suffix in ("npz", "mat", "csv"):
            command("solve", FIRST / "channels.npz", "--method=global", f"--out={out}/solution.{suffix}")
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


def write_converted_files(folder):
    """From a raw array with its own axes, and no serving stations."""
    loss_db = np.random.default_rng(0).uniform(90, 120, (4, 2, 5, 3))
    loss_db[:2, 0] -= 20
    loss_db[2:, 1] -= 20
    with h5py.File(folder / "raw.h5", "w") as file:
        file["results/L"] = loss_db
    recipe = ["--variable=results.L", "--kind=loss_db", "--axes=users cells frames subcarriers"]
    for name in CONVERTED:
        command("convert", folder / "raw.h5", *recipe, "--noise-dbm=-110", f"--out={folder / name}")


def write_run(folder, name):
    """Train and store a run, and return how it acts."""
    env_id, algorithm, options = RUNS[name]
    env = gym.make(env_id, **TINY)
    options = {"net_arch": SMALL_NETWORK} | options
    agent = ee_agents.train(env, algorithm, out=folder / "runs" / name, progress=False, **options)
    (folder / "runs" / name / "learning_curve.png").unlink()
    return {"env": env_id, "actions": actions(agent, env)}


def recipe_of(case):
    """The algorithm and its keywords, with two envs at most so that the saved file is small."""
    name, env_id = case.split()
    algorithm = getattr(stable_baselines3, name)
    env = gym.make(env_id, **TINY) if "PerSubcarrier" in env_id else gym.make_vec(env_id, 2, **TINY)
    return algorithm, ee_agents.sb3_recipe(algorithm, env, seed=0)


def model_path(folder, case):
    return folder / "models" / f"{case.replace(' ', '-')}.zip"


def model_results(model, case):
    """A model's actions behind its recipe's wrappers, and its rewards when `compare` rebuilds them."""
    envs = recipe_of(case)[1]["env"]
    envs.seed(3)
    env = gym.make(case.split()[1].replace("PerSubcarrier", ""), **TINY)
    report = ee_agents.compare(env, {"model": model}, drops=2, optimum=False, progress=False)
    return {
        "actions": digest(model.predict(envs.reset(), deterministic=True)[0]),
        "rewards": digest(report.by_drop["model"]["reward"]),
    }


def write_model(folder, case):
    """Train and save a recipe's model, and return its results."""
    algorithm, recipe = recipe_of(case)
    sizes = {"n_steps": 16} if "PPO" in case else {"train_freq": 4, "learning_starts": 0}
    recipe["policy_kwargs"]["net_arch"] = SMALL_NETWORK
    model = algorithm(**recipe | sizes | {"batch_size": 16})
    model_path(folder, case).parent.mkdir(exist_ok=True)
    model.learn(64).save(model_path(folder, case))
    return model_results(algorithm.load(model_path(folder, case)), case)


def write_spec(folder, name):
    env_id, settings, *wrappers = WRAPPED[name]
    env = gym.make(env_id, **TINY | settings)
    for wrap in wrappers:
        env = wrap(env)
    spec = env.spec
    (folder / f"{name}_spec.json").write_text(spec.to_json() + "\n", encoding="utf-8")
    return episode(gym.make(spec))


def takes(env_id, variant):
    try:
        gym.make(env_id, **VARIANTS[variant])
    except ValueError:
        return False
    return True


def is_same(held, measured):
    """Up to rounding, for a list of numbers or a dict of such lists."""
    if isinstance(held, dict):
        return held.keys() == measured.keys() and all(is_same(held[name], measured[name]) for name in held)
    return np.allclose(held, measured, rtol=1e-5, atol=1e-6)


def write(folder):
    earlier = {path.parent: json.loads(path.read_text()) for path in folder.parent.glob("*/pinned.json")}

    def changed(section, cases, measure):
        """The measurements that no earlier release holds."""
        known = [pinned.get(section, {}) for pinned in earlier.values()]
        measured = {case: measure(case) for case in cases}
        return {
            case: value
            for case, value in measured.items()
            if not any(case in held and is_same(held[case], value) for held in known)
        }

    def grown(section, lists):
        """The entries that each list has gained."""
        known = {
            (name, entry)
            for pinned in earlier.values()
            for name, entries in pinned[section].items()
            for entry in (None, *entries)
        }
        gained = {name: [one for one in lists[name] if (name, one) not in known] for name in lists}
        return {name: entries for name, entries in gained.items() if entries or (name, None) not in known}

    folder.mkdir()
    write_converted_files(folder)
    env_ids = [name for name, spec in gym.registry.items() if "ee_gym" in str(spec.entry_point)]
    settings = {env_id: defaults(env_id) for env_id in env_ids}
    frame_ids = [env_id for env_id in env_ids if "PerSubcarrier" not in env_id]
    pinned = {
        "runs": {name: write_run(folder, name) for name in RUNS},
        "models": {case: write_model(folder, case) for case in RECIPES},
        "shipped": changed("shipped", map(" ".join, SHIPPED), lambda case: shipped_actions(*case.split())),
        "wrapper_specs": {name: write_spec(folder, name) for name in WRAPPED},
        "episodes": changed(
            "episodes",
            (f"{env_id} {variant}" for env_id in env_ids for variant in VARIANTS if takes(env_id, variant)),
            lambda case: episode(gym.make(case.split()[0], **VARIANTS[case.split()[1]])),
        ),
        "channel_files": {
            name: episode(gym.make("EECluster-v0", channels=folder / name, episode_frames=4))
            for name in CONVERTED
        },
        "solved": changed(
            "solved",
            map(" ".join, itertools.product(METHODS, OBJECTIVES, CONSTRAINTS)),
            lambda case: solved(*case.split()),
        ),
        "defaults": {
            env_id: {name: settings[env_id][name] for name in names}
            for env_id, names in grown("defaults", settings).items()
        },
        "names": {
            name: arguments
            for name, arguments in public_names().items()
            if not any(pinned["names"].get(name, 0) == arguments for pinned in earlier.values())
        },
        "flags": grown("flags", flags()),
        "keys": grown("keys", stored_keys(frame_ids)),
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
