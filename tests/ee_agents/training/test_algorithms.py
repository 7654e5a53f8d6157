"""The algorithms' records, and the way from them to the older agents."""

import subprocess
import sys

import gymnasium as gym
import pytest

import ee_agents
from ee_agents.learning.agent import Agent
from ee_agents.training.algorithms import algorithms
from ee_agents.training.shipped import KINDS, SHIPPED
from ee_gym.unwrapping import make_scenario
from helpers import IDS, OBJECTIVES, TINY

USE_OF_REINFORCE = f"""
import sys
import gymnasium as gym
import ee_agents

def older_modules():
    return [name for name in sys.modules if name.startswith("ee_agents.older")]

env = gym.make("EECluster-v0", **{TINY})
ee_agents.train(env, "reinforce", steps=1, net_arch=[8], vary={{"p_max_dbm": (30, 40)}}, out="run")
ee_agents.train(out="run", resume=True, steps=1000)
ee_agents.load("run")
ee_agents.pretrained("reinforce", "EEClusterTraffic-v0")
policies = ["run", "pretrained:reinforce", lambda observation: env.action_space.low]
ee_agents.compare(env, policies, drops=2, optimum=False)
assert older_modules() == [], older_modules()

ee_agents.pretrained("ppo", "EECluster-v0")
assert "ee_agents.older.catalog" in older_modules()
"""


@pytest.mark.slow
def test_training_loading_and_comparing_reinforce_import_no_older_agent():
    result = subprocess.run([sys.executable, "-c", USE_OF_REINFORCE], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_records_name_every_set_of_shipped_weights():
    scenarios = [make_scenario(env_id) for env_id in IDS]
    scenarios += [make_scenario("EECluster-v0", objective=objective) for objective in OBJECTIVES]
    scenarios += [make_scenario("EEClusterTraffic-v0", channel_model="uma")]
    shipping = [algorithm for algorithm in algorithms() if algorithm.weights]
    named = {algorithm.weights(scenario) for algorithm in shipping for scenario in scenarios}
    assert {algorithm.name for algorithm in shipping} == set(KINDS)
    assert {folder.name for folder in SHIPPED.iterdir()} - named == set()


@pytest.mark.parametrize("algorithm", list(algorithms()), ids=lambda algorithm: algorithm.name)
def test_a_record_has_an_agent_with_a_network_for_each_of_its_learners(algorithm):
    served = [scenario for scenario in map(make_scenario, IDS) if not algorithm.refusal(scenario)]
    learners = [*map(algorithm.learner, served), *algorithm.earlier_learners]
    assert {learner.kind for learner in learners} == algorithm.agents.keys()
    assert all(hasattr(agent, "_network_type") for agent in algorithm.agents.values())
    assert not hasattr(Agent, "_network_type")


@pytest.mark.parametrize(
    ("algorithm", "env_id", "setting", "advice"),
    [
        ("ppo", "EECluster-v0", "n_cells", "use 'reinforce' or 'graph'"),
        ("ppo", "EEClusterTraffic-v0", "n_cells", "use 'reinforce'"),
        ("ppo", "EEClusterMinRate-v0", "n_cells", "no algorithm can with minimum rates"),
        ("sac", "EEClusterMinRate-v0", "p_max_dbm", "use 'ppo'"),
    ],
)
def test_a_setting_that_cannot_vary_names_the_algorithms_that_can_in_that_env(
    algorithm, env_id, setting, advice
):
    with pytest.raises(ValueError, match=f"'{algorithm}' cannot vary {setting}; {advice}$"):
        ee_agents.train(gym.make(env_id), algorithm, vary={setting: (2, 3)})
