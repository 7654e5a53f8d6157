"""Reports on traffic: energy, delays, dropped packets, sleep, and the bound on the cost."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ee_agents.comparison.by_task.scoring import Ceiling, Scoring
from ee_agents.comparison.by_task.traffic_plots import draw_traffic
from ee_agents.comparison.scores import References, with_interval
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.intervals import mean_interval, percent
from ee_baselines.tasks.traffic.bounds.bound import least_cost
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.support.storage import Row
from ee_gym.tasks.task import Info
from ee_gym.tasks.traffic.sleep import MAX_SLEEP_LEVELS
from ee_gym.tasks.traffic.task import traffic_of

BIT_COUNTS = ("arrived_bits", "delivered_bits", "dropped_bits")
MAX_BOUND_VALUES = 2**25
"""The bound holds all of an episode's gains in memory, so it is left out beyond this many gains."""
ROUNDING = 1e-6
"""A packet counts as delivered when less than this share of it is left."""
TRAFFIC_COLUMNS = (
    Column("bits_per_joule", "delivered\nMbit/J", 1e6, 3),
    Column("consumed_power_w", "consumed\nW", 1, 2),
    Column("mean_delay_s", "mean delay\nms", 1e-3, 1),
    Column("p95_delay_s", "95% delay\nms", 1e-3, 0),
    Column("dropped_percent", "dropped\n%", 1, 3),
)
SLEEP_COLUMNS = (
    Column("energy_saved_percent", "energy\nsaved %", 1, 1),
    Column("mean_upt_bps", "mean UPT\nMbit/s", 1e6, 2),
    Column("p5_upt_bps", "5% UPT\nMbit/s", 1e6, 2),
    Column("upt_lost_percent", "UPT\nlost %", 1, 1),
    *(
        Column(f"level_{level}_percent", f"% at\nlevel {level}", 1, 1)
        for level in range(1 + MAX_SLEEP_LEVELS)
    ),
)
SCORE_COLUMNS = (
    Column("reward", "reward\nper frame", 1, 4),
    Column("cost_above_bound_percent", "cost, % above\nthe bound", 1, 2),
)


class _Packets:
    """The accumulator of each user's packets in each frame, from which delays and throughputs follow."""

    def __init__(self, scenario: Scenario) -> None:
        traffic = traffic_of(scenario.task, "this report")
        self._packet_bits, self._levels = traffic.packet_bits, np.arange(len(traffic.levels(scenario).power))
        self._sums: Any = Counter()
        self._packets: list[Floats] = []

    def add(self, info: Info) -> None:
        self._sums.update({name: info[name].sum(axis=1) for name in BIT_COUNTS})
        if "sleep_level" in info:
            self._sums.update({"at_level": (info["sleep_level"][..., None] == self._levels).mean(axis=1)})
        self._packets.append(np.stack([info[name] for name in BIT_COUNTS]) / self._packet_bits)

    def by_drop(self) -> Arrays:
        arrived, delivered, dropped = np.stack(self._packets, axis=-1)  # (drops, K, frames)

        def counts(admitted: Floats) -> Floats:
            return np.array(
                [sum(map(delay_counts, *queues)) for queues in zip(admitted, delivered, strict=True)]
            )

        n_frames = len(self._packets)
        results = {name: total / n_frames for name, total in self._sums.items()}
        results["delay_counts"] = counts(arrived - dropped)
        if "at_level" in results:
            users = zip(*(part.reshape(-1, n_frames) for part in (arrived, delivered, dropped)), strict=True)
            results["user_files_per_frame"] = np.reshape(
                [user_throughput(*user) for user in users], arrived.shape[:2]
            )
        return results


def delay_counts(admitted: Floats, delivered: Floats) -> Floats:
    """Count the packets of one FIFO queue that waited 0, 1, ... frames. The result is (frames + 1,).

    The arguments are packets in each frame. A packet arrives at the end of a frame, and leaves at the end of
    the frame that carries its last bit. A packet that is still waiting counts as if the next frame carried
    it, so that a policy that never sends does not show a low delay.
    """
    arrived = admitted.cumsum()
    left = np.minimum(np.floor(delivered.cumsum() + ROUNDING), arrived[-1])
    # Between two consecutive breakpoints, all packets share their frame of arrival and of departure.
    breakpoints = np.unique(np.concatenate([[0], arrived, left]))
    waits = left.searchsorted(breakpoints[1:]) - arrived.searchsorted(breakpoints[1:])
    return np.bincount(waits, np.diff(breakpoints), minlength=len(admitted) + 1).astype(np.float64)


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
    counts: Floats = result["delay_counts"].reshape(-1, scenario.episode_frames + 1).sum(axis=0)
    delays_s = np.arange(len(counts)) * scenario.frame_s
    has_packets = counts.sum() > 0
    row: Row = {
        "bits_per_joule": float(
            result["delivered_bits"].sum() / result["consumed_power_w"].sum() / scenario.frame_s
        ),
        "mean_delay_s": float(np.average(delays_s, weights=counts)) if has_packets else None,
        "p95_delay_s": float(delays_s[counts.cumsum().searchsorted(0.95 * counts.sum())])
        if has_packets
        else None,
        "dropped_percent": percent(result["dropped_bits"], result["arrived_bits"])[0],
    }
    if (bound := references.ceiling).any():
        row |= with_interval("reward_bound", float(bound.mean()), mean_interval(bound))
        row |= with_interval("cost_above_bound_percent", *percent(bound - result["reward"], -bound))
    return row | (
        _sleep_scores(scenario, result, references.results["micro_sleep"]) if "at_level" in result else {}
    )


def _sleep_scores(scenario: Scenario, result: Arrays, micro: Arrays) -> Row:
    (mean_bps, p5_bps), (micro_bps, _) = (_throughputs_bps(scenario, one) for one in (result, micro))
    at_level = result["at_level"].reshape(-1, result["at_level"].shape[-1]).mean(axis=0)
    micro_w = micro["consumed_power_w"]
    return with_interval("energy_saved_percent", *percent(micro_w - result["consumed_power_w"], micro_w)) | {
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


def bound_drops(scenario: Scenario, seed: int, numbers: range, part: Part = Part.EVALUATION) -> Arrays:
    """Return each drop's upper bound on the expected reward per frame, as "ceiling"."""
    traffic, n_frames = traffic_of(scenario.task, "this ceiling"), scenario.episode_frames
    costs = [
        least_cost(
            scenario,
            traffic,
            scenario.source.open(scenario, drop).frames(n_frames),
            traffic.arrival_bps(scenario, drop),
        )
        for drop in drop_ids(part, seed, numbers)
    ]
    return {"ceiling": -np.array(costs) / n_frames}


def _bound(scenario: Scenario) -> Ceiling | None:
    fits = scenario.episode_frames * math.prod(scenario.shape) <= MAX_BOUND_VALUES
    return Ceiling("the bound on the mean", bound_drops, None, lambda result: []) if fits else None


def _notes_on_the_bound(rows: list[Row]) -> list[str]:
    best, reward = rows[-1], SCORE_COLUMNS[0]
    if "reward_bound" not in best:
        return []
    return [
        f"The best known policy here is {best['policy']}, with a reward per frame of {reward.cell(best)}. "
        f"No policy's expected reward exceeds {reward._replace(key='reward_bound').cell(best)}.",
        "This bounds the mean over arrivals, so single drops may pass it. The distance to the bound includes "
        "the bound's own slack, so it is not a gain that any policy is known to reach.",
    ]


TRAFFIC = Scoring(
    lambda settings: "Traffic with sleep levels" if settings.get("sleep_levels") else "Traffic",
    _scores,
    TRAFFIC_COLUMNS + SLEEP_COLUMNS,
    lambda settings: SCORE_COLUMNS,
    lambda settings: SLEEP_COLUMNS[:3] if settings.get("sleep_levels") else TRAFFIC_COLUMNS[::2],
    "percent_above_threshold",
    draw_traffic,
    _Packets,
    _bound,
    trade_off=("upt_lost_percent", "energy_saved_percent"),
    notes=_notes_on_the_bound,
)
