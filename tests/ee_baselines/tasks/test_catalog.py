import pytest

from ee_baselines.by_name import BASELINES
from ee_baselines.tasks.catalog import task_record
from ee_gym.unwrapping import make_scenario


@pytest.mark.parametrize(
    ("env_id", "strongest", "to_beat", "upper_bound"),
    [
        ("EECluster-v0", "paper", "paper", "global"),
        ("EEClusterDelayed-v0", "predictive", "stochastic", "informed_global"),
        ("EEClusterTraffic-v0", "max_weight", "threshold", "the bound on the mean"),
        ("EEClusterSleep-v0", "threshold", "opportunistic", "the bound on the mean"),
        ("EEClusterMinRate-v0", "deficit", "planner", "hindsight"),
    ],
)
def test_a_task_has_its_baselines_and_its_bound(env_id, strongest, to_beat, upper_bound):
    record = task_record(make_scenario(env_id))
    assert (record.strongest_baseline, record.to_beat) == (strongest, to_beat)
    assert record.upper_bound.name == upper_bound
    assert {"constant", "paper", *record.margins} <= set(record.baselines) <= set(BASELINES)


def test_the_bound_on_traffic_is_left_out_where_an_episode_would_not_fit_in_memory():
    assert task_record(make_scenario("EEClusterTraffic-v0", episode_frames=100_000)).upper_bound is None
