"""Reports on traffic: energy, delays, dropped packets, and the bound on the cost."""

from collections import Counter
from typing import Any

import numpy as np

from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.by_task.traffic_plots import draw_traffic
from ee_agents.comparison.scores import References, with_interval
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.intervals import mean_interval, percent
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.storage import Row
from ee_gym.tasks.task import Info
from ee_gym.tasks.traffic.sleep import MAX_SLEEP_LEVELS
from ee_gym.tasks.traffic.task import traffic_of

BIT_COUNTS = ("arrived_bits", "delivered_bits", "dropped_bits")
ROUNDING = 1e-6
"""A packet counts as delivered when less than this share of it is left."""
LEFT_QUEUED = Column("left_queued_percent", "left\nqueued %", 1, 1)
TRAFFIC_COLUMNS = (
    Column("bits_per_joule", "delivered\nMbit/J", 1e6, 3),
    Column("consumed_power_w", "consumed\nW", 1, 2),
    Column("mean_delay_s", "mean delay\nms", 1e-3, 1),
    Column("p95_delay_s", "95% delay\nms", 1e-3, 0),
    Column("dropped_percent", "dropped\n%", 1, 3),
    LEFT_QUEUED,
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
"""Traffic without sleep levels knows these columns too, since one sweep may hold both tasks."""
SCORE_COLUMNS = (
    Column("reward", "reward\nper frame", 1, 4),
    Column("cost_above_bound_percent", "cost, % above\nthe bound", 1, 2),
)


class Packets:
    """The accumulator of each user's packets in each frame, from which the delays follow."""

    def __init__(self, scenario: Scenario) -> None:
        self._packet_bits = traffic_of(scenario.task, "this report").packet_bits
        self._sums: Any = Counter()
        self._packets: list[Floats] = []

    def add(self, info: Info) -> None:
        self._sums.update({name: info[name].sum(axis=1) for name in BIT_COUNTS})
        self._sums["left_queued_bits"] = info["queued_bits"].sum(axis=1)  # Only the last frame counts.
        self._packets.append(np.stack([info[name] for name in BIT_COUNTS]) / self._packet_bits)

    def by_drop(self) -> Arrays:
        arrived, delivered, dropped = self._by_frame()
        drops = zip(arrived - dropped, delivered, strict=True)
        results = {name: total / len(self._packets) for name, total in self._sums.items()}
        return results | {"delay_counts": np.array([sum(map(delay_counts, *queues)) for queues in drops])}

    def _by_frame(self) -> Floats:
        """Return (3, drops, K, frames) the packets that arrived, were delivered and were dropped."""
        return np.stack(self._packets, axis=-1)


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
        "left_queued_percent": percent(result["left_queued_bits"], result["arrived_bits"])[0],
    }
    if (bound := references.upper_bound).any():
        row |= with_interval("reward_bound", float(bound.mean()), mean_interval(bound))
        row |= with_interval("cost_above_bound_percent", *percent(bound - result["reward"], -bound))
    return row


def _notes_on_the_bound(scenario: Scenario, rows: list[Row]) -> list[str]:
    best, reward = rows[-1], SCORE_COLUMNS[0].fitted_to(rows)
    if "reward_bound" not in best:
        return []
    return [
        f"The best known policy here is {best['policy']}, with a reward per frame of {reward.cell(best)}. "
        f"No policy's expected reward exceeds {reward._replace(key='reward_bound').cell(best)}.",
        "This bounds the mean over arrivals, so single drops may pass it. The distance to the bound includes "
        "the bound's own slack, so it is not a gain that any policy is known to reach.",
    ]


TRAFFIC = Scoring(
    subject=lambda settings: "Traffic",
    scores=_scores,
    measure_columns=TRAFFIC_COLUMNS + SLEEP_COLUMNS,
    score_columns=lambda settings: SCORE_COLUMNS,
    main_columns=lambda settings: (*TRAFFIC_COLUMNS[::2], LEFT_QUEUED),
    curve_key="percent_above_threshold",
    draw=draw_traffic,
    other_keys=("reward_bound",),
    accumulator=Packets,
    notes=_notes_on_the_bound,
)
