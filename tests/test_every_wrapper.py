"""Every wrapper on every id plays, or refuses when it is built."""

import gymnasium as gym
import numpy as np
import pytest

from ee_baselines import UserPrices
from ee_gym.wrappers import DiscretePower, PerSubcarrier, Wideband
from helpers import IDS, TINY

QUEUES, RATES = {"EEClusterTraffic-v0", "EEClusterSleep-v0"}, {"EEClusterMinRate-v0"}
PLAYED = {
    (DiscretePower,): set(IDS),
    (PerSubcarrier,): set(IDS) - QUEUES - RATES,
    (PerSubcarrier, DiscretePower): set(IDS) - QUEUES - RATES,
    (Wideband,): QUEUES,
    (Wideband, DiscretePower): QUEUES,
    (UserPrices,): RATES,
    (UserPrices, DiscretePower): set(),
    (DiscretePower, PerSubcarrier): set(),
    (Wideband, Wideband): set(),
}
"""The ids that each stack plays. It refuses all others."""
NEED_THE_RULE = {PerSubcarrier, Wideband}
"""These leave the choice of users to the env, and so refuse every id with scheduling="agent"."""


@pytest.mark.parametrize("scheduling", ["rule", "agent"])
@pytest.mark.parametrize("wrappers", PLAYED, ids=lambda wrappers: "-".join(one.__name__ for one in wrappers))
def test_it_plays_or_refuses(wrappers, scheduling):
    played = set()
    for env_id in IDS:
        env = gym.make(env_id, scheduling=scheduling, **TINY)
        try:
            for wrapper in wrappers:
                env = wrapper(env)
        except ValueError:
            continue
        env.reset(seed=0), env.action_space.seed(0)
        for _ in range(TINY["episode_frames"]):
            observation, reward, *_ = env.step(env.action_space.sample())
            assert observation in env.observation_space and np.isfinite(reward)
        played.add(env_id)
    refuses_all = scheduling == "agent" and NEED_THE_RULE & set(wrappers)
    assert played == (set() if refuses_all else PLAYED[wrappers])
