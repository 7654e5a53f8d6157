import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import ee_agents
import ee_baselines
from ee_agents.comparison.by_task.traffic import delay_counts
from ee_baselines.experiments.intervals import percent
from ee_gym.support.seeding import DropId, Part, Stream
from helpers import TINY


def compare(env, policies=(), **options):
    return ee_agents.compare(env, policies, **{"drops": 8, "frames": 2, "progress": False} | options)


@pytest.fixture
def env():
    return gym.make("EECluster-v0", **TINY)


class Recorder:
    def __init__(self):
        self.seen = []

    def predict(self, observation):
        self.seen.append(observation.tobytes())
        return np.ones(4)


@pytest.mark.slow
def test_every_kind_of_policy_plays_the_same_frames(env):
    paper, recorders = ee_baselines.policy("paper", env), [Recorder(), Recorder()]
    agent = ee_agents.train(env, "hybrid", steps=1, out="run", progress=False)
    policies = {
        "function": lambda observation: paper.predict(observation)[0],
        "object": recorders[0],
        "other": recorders[1],
        "named": "Max-Power",
        "agent": agent,
        "folder": Path("run"),
        "sb3": PPO("MlpPolicy", env),
    }
    report = compare(env, policies)
    assert {row["policy"] for row in report.rows} == {*policies, "constant", "paper", "global"}
    for one, other in (("function", "paper"), ("object", "named"), ("agent", "folder")):
        assert report[one]["gee"] == pytest.approx(report[other]["gee"], rel=1e-6)
    assert recorders[0].seen == recorders[1].seen and len(set(recorders[0].seen[:16])) == 16
    assert all(row["decision_s"] > 0 and row["reward"] <= report["global"]["reward"] for row in report.rows)


@pytest.mark.slow
def test_the_scores_are_what_their_names_say(env):
    report = compare(env, ["max_power", "global", ee_baselines.policy("paper", env)])
    mine, constant, paper, best = (
        report[name]["gee"] for name in ("max_power", "constant", "paper", "global")
    )
    row = report["max_power"]
    assert row["percent_of_paper"] == pytest.approx(100 * mine / paper)
    assert row["percent_of_optimum"] == pytest.approx(100 * mine / best)
    assert row["gap_closed_percent"] == pytest.approx(100 * (mine - constant) / (best - constant))
    assert report["paper"]["percent_of_paper_interval"] == 0 < row["percent_of_paper_interval"]


def test_the_paired_interval_covers_the_true_ratio_95_times_in_100():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(2000):
        shared = rng.lognormal(0, 0.3, 50)
        ratio, half_width = percent(shared * rng.normal(0.9, 0.02, 50), shared)
        covered += abs(ratio - 90) <= half_width
    assert covered / 2000 == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
def test_no_training_seed_reaches_an_evaluation_drop(env):
    recorder = Recorder()
    compare(env, [recorder], frames=1, drops=50, optimum=False)
    assert not {env.reset(seed=seed)[0].tobytes() for seed in range(200)} & set(recorder.seen)
    assert len({DropId(part, 0, 0).rng(Stream.CHANNEL).random() for part in Part}) == 3
    assert DropId.for_training(np.random.default_rng(0)).part == Part.TRAINING


@pytest.mark.slow
def test_a_recurrent_policy_gets_its_state_and_episode_starts(env):
    calls = []

    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            calls.append((state, episode_start.item(), deterministic))
            return np.zeros(4), (state or 0) + 1

    compare(env, [Counting()], drops=2, frames=3, optimum=False)
    assert calls[:6] == [(None, True, True), (1, False, True), (2, False, True)] * 2


@pytest.mark.slow
def test_without_a_certificate_the_headline_is_against_the_best_known_and_stored_keys_keep_the_bound():
    report = compare(
        gym.make("EEClusterDense-v0", n_cells=12, n_subcarriers=1), drops=2, frames=1, out="report"
    )
    constant, paper, best = (report[name] for name in ("constant", "paper", "global"))
    assert "not certified on 100% of the frames" in str(report) and report.settings["certified"] is False
    assert "| % of upper bound | % of best known | % of gap to best known closed |" in report.to_markdown()
    assert best["percent_of_optimum"] < 99.9 and best["gap_closed_percent"] < 99
    assert best["percent_of_best_known"] == pytest.approx(100)
    closed = 100 * (paper["gee"] - constant["gee"]) / (best["gee"] - constant["gee"])
    assert paper["gap_to_best_known_closed_percent"] == pytest.approx(closed)


@pytest.mark.slow
def test_with_stale_reports_the_upper_bound_is_labelled_as_informed():
    report = compare(gym.make("EEClusterDelayed-v0", **TINY), ["global"], drops=40)
    assert report["informed_global"]["reward"] > 1.02 * max(
        report[name]["reward"] for name in ("global", "predictive")
    )
    assert "informed_global sees the true channel" in str(report)


@pytest.mark.slow
def test_no_share_of_the_gap_is_given_where_there_is_no_gap():
    report = compare(gym.make("EECluster-v0", p_max_dbm=-30, **TINY), out="report")
    assert report["paper"]["gap_closed_percent"] is None and "gap" not in str(report)


def test_delays_match_a_case_computed_by_hand():
    # Two packets arrive in frame 0 and leave in frames 1 and 3. One arrives in frame 2 and never leaves.
    assert delay_counts(np.array([2.0, 0, 1, 0]), np.array([0, 1.5, 0, 0.75])).tolist() == [0, 1, 1, 1, 0]


@pytest.mark.slow
def test_the_traffic_report_obeys_littles_law():
    env = gym.make(
        "EEClusterTraffic-v0",
        arrival_rate_bps=3e5,
        energy_price=0,
        backlog_price=1,
        drop_price=0,
        **TINY | {"episode_frames": 40},
    )
    report = compare(env, {"asleep": lambda _: -np.ones(4)}, frames=None, drops=40, out="report")
    for row in report.rows:
        arrivals_mbit_s = 4 * 0.3 * (1 - row["dropped_percent"] / 100)
        # A packet that is partly sent still waits, but its sent bits have left the queue.
        least = 0.96 if row["policy"] == "asleep" else 0.8
        assert least < -row["reward"] / (arrivals_mbit_s * row["mean_delay_s"]) < 1.04
        assert row["bits_per_joule"] == pytest.approx(row["sum_rate"] / row["consumed_power_w"])
    assert report["asleep"]["p95_delay_s"] == pytest.approx(0.76, abs=0.021)


@pytest.mark.slow
def test_the_files_record_settings_and_keep_names_as_text(env):
    names = ["=1+1", "[bold]x[/]", r"$\frac{$", "_hidden, too"]
    report = compare(env, dict.fromkeys(names, "random"), seed=4, out="report")
    assert all(name in str(report) for name in names)
    saved = json.loads(Path("report/comparison.json").read_text())
    assert saved["rows"] == report.rows and saved["format"] == 1
    assert (saved["settings"]["seed"], saved["settings"]["scenario"]["n_cells"]) == (4, 2)
    rows = {
        row["policy"]: row for row in csv.DictReader(Path("report/comparison.csv").read_text().splitlines())
    }
    assert {"'=1+1", *names[1:]} < set(rows)
    assert (rows["paper"]["seed"], json.loads(rows["paper"]["versions"])["numpy"]) == ("4", np.__version__)
    assert Path("report/comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_report_says_whether_a_channel_file_was_held_out():
    def notes(n_drops):
        np.savez("own.npz", gain=np.arange(1.0, n_drops + 1).reshape(-1, 1, 1, 1, 1), serving=[0])
        report = compare(
            gym.make("EECluster-v0", channels="own.npz", objective="sum_rate", p_max_dbm=30),
            {"mine": lambda _: [1]},
        )
        return " ".join(report.notes), report["mine"]["sum_rate"]

    assert "use the same frames" in notes(1)[0]
    text, sum_rate = notes(10)
    assert "only 2 episodes" in text and "mine may have seen that part" in text
    assert sum_rate == pytest.approx(180e3 * np.log2([10, 11]).mean())


@pytest.mark.slow
def test_what_does_not_fit_is_refused_by_name(env):
    for policies, message in [
        ({"short": lambda _: np.zeros(3)}, "policy 'short' does not fit the env: its action has shape"),
        ({"big": PPO("MlpPolicy", gym.make("EECluster-v0"))}, "its observation_space is"),
        (
            {"other": ee_baselines.policy("paper", gym.make("EECluster-v0", p_max_dbm=0, **TINY))},
            "p_max_dbm is 35.0",
        ),
        ({"paper": "random"}, "belongs to a baseline"),
        ([lambda _: 0, lambda _: 1], "two policies are called"),
        (["papr"], "unknown policy 'papr'"),
        ({"a\x1b[2J": "random"}, "printable"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare(env, policies)


@pytest.mark.slow
def test_a_policy_may_call_its_observation_state_or_take_any_keywords(env):
    given = []
    policies = {"plain": lambda state: np.ones(4), "open": lambda x, **rest: given.append(rest) or np.ones(4)}
    report = compare(env, policies, optimum=False)
    assert report["plain"]["gee"] == report["open"]["gee"]
    assert given[0].keys() == {"state", "episode_start", "deterministic"} and given[0]["deterministic"]


@pytest.mark.slow
def test_a_wrapper_that_would_be_lost_gets_a_warning(env):
    with pytest.warns(UserWarning, match="RescaleAction is not applied"):
        compare(gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)), optimum=False)


@pytest.mark.slow
def test_a_report_explains_an_objective_that_is_always_zero():
    np.savez("dead.npz", gain=[[[0.0]], [[5.0]]], serving=[0])
    report = compare(gym.make("EECluster-v0", channels="dead.npz", objective="prod_ee"), out="report")
    assert "0 whatever the powers" in str(report)


@pytest.mark.slow
def test_a_list_is_one_method_under_several_seeds(env):
    seeds = [lambda _, level=level: np.full(4, level) for level in (-0.2, 0.1, 0.4)]
    report = compare(
        env, {"all": seeds} | {f"seed {index}": one for index, one in enumerate(seeds)}, out="report"
    )
    singles = [report[f"seed {index}"] for index in range(3)]
    assert report["all"]["seeds"] == 3 and report.by_drop["all"]["reward"].shape == (3, 8)
    assert np.array_equal(report.by_drop["all"]["gee"][1], report.by_drop["seed 1"]["gee"])
    assert report.by_drop["paper"]["gee"].mean() == report["paper"]["gee"]
    closed = [row["gap_closed_percent"] for row in singles]
    assert report["all"]["gap_closed_percent"] == pytest.approx(np.mean(closed))
    assert report["all"]["gap_closed_percent_interval"] > 4.3 * np.std(closed, ddof=1) / 3**0.5
    assert len(Path("report/by_drop.csv").read_text().splitlines()) == 1 + 8 * (3 + 3 + 3)


@pytest.mark.parametrize("seed_spread", [0.001, 0.003, 0.03])
def test_the_interval_of_several_seeds_covers_the_truth_at_least_95_times_in_100(seed_spread):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        shared = rng.lognormal(0, 0.3, 50)
        share = (
            0.9 + rng.normal(0, seed_spread, (3, 1)) + rng.normal(0, 0.02, 50) + rng.normal(0, 0.005, (3, 50))
        )
        ratio, half_width = percent(shared * share, shared)
        covered += abs(ratio - 90) <= half_width
    assert 935 <= covered < 1000


@pytest.mark.slow
def test_a_report_prints_as_latex_markdown_and_html_with_names_kept_as_text(env):
    report = compare(env, {"a_b & <c>|5%": "max_power"})
    share, interval = (report["a_b & <c>|5%"][f"percent_of_paper{end}"] for end in ("", "_interval"))
    latex, markdown = report.to_latex(["percent_of_paper", "gap_closed_percent"]), report.to_markdown()
    line = rf"a\_b \& $<$c$>$$|$5\% & {share:.2f} $\pm$ {interval:.2f} & below $-$100 \\"
    assert line in latex.splitlines() and report["a_b & <c>|5%"]["gap_closed_percent"] < -1000
    assert markdown.splitlines()[0] == "| policy | GEE Mbit/J | % of paper | % of optimum | % of gap closed |"
    assert markdown.splitlines()[2].startswith("| global |") and r"| a_b & \<c>\|5% |" in markdown
    assert "<td>a_b &amp; &lt;c&gt;|5%</td>" in report._repr_html_()
    with pytest.raises(ValueError, match="unknown column 'speed'"):
        report.to_latex(["speed"])


@pytest.mark.slow
def test_a_run_keeps_its_name_though_a_later_baseline_has_it_too(env):
    ee_agents.train(env, "hybrid", steps=1, out="search", progress=False)
    report = compare(env, {"by name": "search", "by path": Path("search")})
    assert report["by name"]["gee"] == report["by path"]["gee"] < report["paper"]["gee"]
