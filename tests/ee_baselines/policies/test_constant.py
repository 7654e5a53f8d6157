import itertools

import gymnasium as gym
import numpy as np
import pytest

from ee_baselines import policy
from ee_baselines.policies import tuning
from ee_baselines.policies.simple import ConstantPolicy
from ee_baselines.policies.validation import Trials, validation_reward
from ee_gym.unwrapping import make_scenario
from helpers import CONSTRAINTS, TINY

UNEQUAL = TINY | {"p_max_dbm": [46, 20]}


class FixedLinks:
    """Three cells that do not interfere, with one user each and no fading."""

    serving, n_subcarriers, gain = (0, 1, 2), 1, np.array([30.0, 300.0, 30_000.0])

    def draw(self, rng, n_frames):
        return np.tile(np.diag(self.gain), (n_frames, 1, 1, 1))


def one_level(scenario):
    return ConstantPolicy(scenario, 10 ** (-ConstantPolicy._tune_common_backoff(scenario) / 10))


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_max_power_spends_each_stations_own_budget(constraint):
    env = gym.make("EECluster-v0", constraint=constraint, p_max_dbm=[40, 30, 20])
    info = env.step(policy("max_power", env).predict(env.reset(seed=0)[0])[0])[-1]
    assert info["power_w"].sum(axis=0) == pytest.approx([10, 1, 0.1], rel=1e-5)


def test_the_fingerprint_tells_every_stations_share():
    scenario = make_scenario("EECluster-v0", **UNEQUAL)
    shares = [(0.1,), (0.1, 0.2), (0.1, 0.3), (0.2, 0.1)]
    assert len({ConstantPolicy(scenario, *one).fingerprint for one in shares}) == 4


@pytest.mark.slow
@pytest.mark.parametrize("p_max_dbm", [35, [35, 35]])
def test_equal_limits_keep_one_level(p_max_dbm):
    scenario = make_scenario("EECluster-v0", p_max_dbm=p_max_dbm, **TINY)
    assert len(ConstantPolicy.tune(scenario)) == 1
    assert np.array_equal(policy("constant", scenario).power_w, one_level(scenario).power_w)


@pytest.mark.slow
@pytest.mark.usefixtures("validate_on_few_drops")
class TestOnFewDrops:
    def test_each_station_finds_its_own_best_power_even_beside_one_with_the_same_limit(self):
        env = gym.make("EECluster-v0", channels=FixedLinks(), p_max_dbm=[46, 30, 30], objective="sum_ee")
        power_w = np.geomspace(1e-3, 1, 1000)[:, None]
        efficiency = np.log1p(FixedLinks.gain * power_w) / ([0.25, 0.5, 0.75] + 3.8 * power_w)
        best_w = power_w[efficiency.argmax(axis=0), 0]
        info = env.step(policy("constant", env).predict(env.reset(seed=0)[0])[0])[-1]
        assert 10 * np.log10(info["power_w"][0] / best_w) == pytest.approx(np.zeros(3), abs=0.5)

    @pytest.mark.parametrize(
        ("env_id", "settings"),
        [
            ("EECluster-v0", {"objective": "prod_ee", "constraint": "per_bs"}),
            ("EEClusterDelayed-v0", {"scheduling": "agent"}),
            ("EEClusterTraffic-v0", {}),
            ("EEClusterMinRate-v0", {}),
        ],
    )
    def test_a_power_for_each_station_is_never_below_one_level(self, env_id, settings):
        scenario = make_scenario(env_id, **UNEQUAL | settings)
        each = policy("constant", scenario)
        assert validation_reward(scenario, each) >= validation_reward(scenario, one_level(scenario))

    def test_no_pair_of_levels_beats_the_constant(self):
        scenario = make_scenario("EEClusterDense-v0", **UNEQUAL)
        best = validation_reward(scenario, policy("constant", scenario))
        for shares in itertools.product(np.geomspace(1e-5, 1, 8), repeat=2):
            assert validation_reward(scenario, ConstantPolicy(scenario, *shares)) <= best * 1.001

    def test_the_cache_on_disk_keeps_every_stations_power(self, monkeypatch):
        scenario = make_scenario("EECluster-v0", **UNEQUAL)
        shares = ConstantPolicy.tune(scenario)
        policy("constant", scenario)
        tuning.tuned_settings.cache_clear()
        monkeypatch.delattr(Trials, "challenge")  # Tuning again would fail.
        assert shares[0] != shares[1]
        assert np.array_equal(policy("constant", scenario).power_w, ConstantPolicy(scenario, *shares).power_w)
