import pytest
import torch
from stable_baselines3 import PPO

import ee_agents
from ee_agents.older.subcarrier.gaussian_ppo import ReplicaBuffer, ReplicaPolicy, ReplicasInARow
from ee_gym.unwrapping import make_scenario


@pytest.mark.slow
def test_running_the_network_once_for_the_replicas_gives_stock_ppos_numbers():
    env = ReplicasInARow([make_scenario("EECluster-v0", n_subcarriers=3)], 2)
    model = PPO(ReplicaPolicy, env, n_steps=2, batch_size=6, rollout_buffer_class=ReplicaBuffer, seed=0)
    model.learn(1)
    stock = ee_agents.SubcarrierPolicy(env.observation_space, env.action_space, lambda _: 0.1)
    stock.load_state_dict(model.policy.state_dict())
    batches = list(model.rollout_buffer.get(6))
    assert [len(batch.actions) for batch in batches] == [8] * 6
    for batch in batches:
        ours, theirs = (
            one.evaluate_actions(batch.observations, batch.actions) for one in (model.policy, stock)
        )
        torch.testing.assert_close(ours, theirs)
        assert batch.returns.view(-1, 4).sum(dim=1).tolist() == pytest.approx([0, 0], abs=1e-5)
    seen = torch.cat([batch.actions for batch in batches])
    assert sorted(seen.tolist()) == sorted(model.rollout_buffer.actions.reshape(48, 3).tolist())
