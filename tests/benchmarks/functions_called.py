"""Prints the project's functions that each policy calls while it acts. Run it with NUMBA_DISABLE_JIT=1."""

import json
import sys
import warnings

import gymnasium as gym

import ee_agents
import ee_baselines


def called_by(name, env_id, settings):
    env = gym.make(env_id, n_subcarriers=2, **settings)
    is_shipped = name in ("reinforce", "ppo", "hybrid", "graph")
    player = ee_agents.pretrained(name, env) if is_shipped else ee_baselines.policy(name, env)
    observation, called = env.reset(seed=0)[0], set()
    sys.setprofile(lambda frame, *_: called.add(f"{frame.f_globals['__name__']}.{frame.f_code.co_name}"))
    player.predict(observation)
    sys.setprofile(None)
    return sorted(one for one in called if one.startswith("ee_"))


with warnings.catch_warnings(action="ignore"):
    print(json.dumps([called_by(*case) for case in json.loads(sys.argv[1])]))
