"""Reports on traffic with sleep levels, which add the energy saved, the throughput lost and the levels."""

import math

import numpy as np

from ee_agents.comparison.by_task.traffic import (
    LEFT_QUEUED,
    ROUNDING,
    SLEEP_COLUMNS,
    TRAFFIC,
    Packets,
    delay_counts,
)
from ee_agents.comparison.by_task.traffic_plots import draw_sleep
from ee_agents.comparison.scores import References, with_interval
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.intervals import percent
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.storage import Row
from ee_gym.tasks.task import Info
from ee_gym.tasks.traffic.task import traffic_of


class PacketsAndLevels(Packets):
    """The accumulator that adds each user's throughput, and the stations' time at each sleep level."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._levels = np.arange(len(traffic_of(scenario.task, "this report").levels(scenario).power))

    def add(self, info: Info) -> None:
        super().add(info)
        self._sums.update({"at_level": (info["sleep_level"][..., None] == self._levels).mean(axis=1)})

    def by_drop(self) -> Arrays:
        packets = self._by_frame()
        _, n_drops, n_users, n_frames = packets.shape
        throughputs = list(map(user_throughput, *packets.reshape(3, -1, n_frames)))
        return super().by_drop() | {"user_files_per_frame": np.reshape(throughputs, (n_drops, n_users))}


def user_throughput(arrived: Floats, delivered: Floats, dropped: Floats) -> float:
    """Return the mean throughput of one user's files, as in TR 36.889, annex A, or NaN if it has no file.

    The arguments are files in each frame, and the result is in files per frame. An unfinished file counts its
    served part over the time since its arrival, and a dropped file counts 0. Files that arrive as the episode
    ends have had no time, and are left out.
    """
    if not (n_files := arrived[:-1].sum()):
        return math.nan
    n_admitted, served = (arrived - dropped).cumsum(), delivered.sum()
    n_finished = math.floor(served + ROUNDING)
    finished = np.diff(np.minimum(n_admitted, n_finished), prepend=0)  # by their frame of arrival
    total = delay_counts(finished, delivered)[1:] @ (1 / np.arange(1, len(arrived) + 1))
    if served - n_finished > ROUNDING:  # Only the oldest unfinished file has been served in part.
        total += (served - n_finished) / (len(arrived) - 1 - n_admitted.searchsorted(n_finished + 1))
    return float(total / n_files)


def _scores(scenario: Scenario, result: Arrays, references: References) -> Row:
    micro = references.results["micro_sleep"]
    (mean_bps, p5_bps), (micro_bps, _) = (_throughputs_bps(scenario, one) for one in (result, micro))
    at_level = result["at_level"].reshape(-1, result["at_level"].shape[-1]).mean(axis=0)
    micro_w = micro["consumed_power_w"]
    return {
        **TRAFFIC.scores(scenario, result, references),
        **with_interval("energy_saved_percent", *percent(micro_w - result["consumed_power_w"], micro_w)),
        "mean_upt_bps": mean_bps,
        "p5_upt_bps": p5_bps,
        "upt_lost_percent": 100 * (1 - (mean_bps or 0) / micro_bps) if micro_bps else None,
        **{f"level_{level}_percent": 100 * share for level, share in enumerate(at_level.tolist())},
    }


def _throughputs_bps(scenario: Scenario, result: Arrays) -> tuple[float | None, float | None]:
    """Return the mean and the 5th percentile of user-perceived throughput, over the users of all drops."""
    throughputs = result["user_files_per_frame"]
    if np.isnan(throughputs).all():
        return None, None
    user_bps = throughputs * traffic_of(scenario.task, "this report").packet_bits / scenario.frame_s
    return float(np.nanmean(user_bps)), float(np.nanpercentile(user_bps, 5))


SLEEP = TRAFFIC._replace(
    subject=lambda settings: "Traffic with sleep levels",
    scores=_scores,
    main_columns=lambda settings: (*SLEEP_COLUMNS[:3], LEFT_QUEUED),
    draw=draw_sleep,
    accumulator=PacketsAndLevels,
    trade_off=("upt_lost_percent", "energy_saved_percent"),
)
