"""Models are chosen on validation drops, which share no frame with the evaluation drops."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from own_policies import compare, make

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("validate_on_few_drops")]


def from_file(n_drops=10):
    """Drop d of the file has one link, with the gain d + 1."""
    np.savez("own.npz", gain=np.arange(1.0, n_drops + 1).reshape(-1, 1, 1, 1, 1), serving=[0])
    return gym.make("EECluster-v0", channels="own.npz", objective="sum_rate", p_max_dbm=30)


class Model:
    serving, n_subcarriers = (0, 1), 2

    def draw(self, rng, n_frames):
        return rng.exponential(1e3, (n_frames, 2, 2, 2))


def test_validation_plays_the_files_own_part_for_every_row():
    report = compare({"mine": lambda _: [1]}, from_file(), part="validation", optimum=True)
    for row in report.rows:
        assert row["sum_rate"] == pytest.approx(180e3 * np.log2(1 + 8), rel=1e-3), row["policy"]
    assert "only 1 episodes of 1 frames for validation" in " ".join(report.notes)
    assert "mine may have seen that part" in report.notes[-1]


@pytest.mark.parametrize(
    "build",
    [
        make,
        lambda: make(channel_model="uma"),
        lambda: gym.make("EECluster-v0", channels=Model()),
        lambda: make(min_rate_bps=1e5),
    ],
)
def test_the_parts_share_no_drop_in_any_row_nor_any_kept_chunk(build, monkeypatch):
    monkeypatch.setattr(ee_agents.Report, "save", lambda *_: None)
    env = build()
    policies = {"mine": lambda _: np.ones(env.action_space.shape), "max_power": "max_power"}
    tested, chosen = (
        compare(policies, env, part=part, optimum=True, drops=2, out="out")
        for part in ("evaluation", "validation")
    )
    for name, measures in chosen.by_drop.items():
        assert not np.isin(measures["reward"], tested.by_drop[name]["reward"]).any(), name
    assert chosen["mine"]["gee"] == pytest.approx(chosen["max_power"]["gee"])


def test_the_bound_on_traffic_is_that_of_the_drops_that_are_played():
    def bound(part):
        notes = compare([], make(arrival_rate_bps=1e6), part=part, optimum=True, drops=2).notes
        return next(note for note in notes if "exceeds" in note)

    assert bound("validation") != bound("evaluation")


def test_a_report_and_a_sweep_record_and_show_their_part(cli):
    small = ["max_power", "--n-cells=2", "--n-subcarriers=2", "--drops=2", "--no-optimum", "--out=."]
    code, printed, _ = cli("compare", *small, "--part=validation")
    assert code == 0 and "GEE on 2 validation drops" in printed
    stored = json.loads(Path("comparison.json").read_text())
    report = ee_agents.Report(stored["rows"], stored["notes"], stored["settings"])
    assert report.settings["part"] == "validation" and "2 validation drops" in report.plot().get_suptitle()
    del report.settings["part"]  # As earlier releases stored it.
    assert "2 evaluation drops" in str(report)

    options = {"drops": 2, "optimum": False, "progress": False, "part": "validation"}
    curves = ee_agents.sweep(
        make(episode_frames=10, users_per_cell=3), ["max_power"], "p_max_dbm", [35], **options
    )
    assert curves.settings["part"] == "validation" and "2 validation drops" in str(curves)
    assert curves["max_power"][0]["reward"] == report["max_power"]["reward"]


@pytest.mark.parametrize(
    ("n_drops", "options", "message"),
    [
        (10, {"seed": 1}, "seed=1 plays the same channels as every other seed"),
        (1, {"part": "validation"}, "plays the same channels as evaluation"),
    ],
)
def test_a_choice_that_changes_no_channel_gets_a_warning_and_a_note(n_drops, options, message):
    with pytest.warns(UserWarning, match=message):
        report = compare([], from_file(n_drops), **options)
    usual = compare([], from_file(n_drops))
    assert message in " ".join(report.notes) and message not in " ".join(usual.notes)
    assert report["paper"]["reward"] == usual["paper"]["reward"]


def test_the_papers_studies_warn_of_such_a_seed_too(cli, monkeypatch):
    monkeypatch.setattr("ee_baselines.studies.catalog.run_studies", lambda *_: "")
    from_file()
    assert "--seed 1 changes no channel" in cli("paper", "--channels=own.npz", "--seed=1")[2][-1]


def test_training_drops_are_no_part_to_compare_on():
    with pytest.raises(ValueError, match="unknown part 'training'; choose from evaluation, validation"):
        compare([], part="training")
