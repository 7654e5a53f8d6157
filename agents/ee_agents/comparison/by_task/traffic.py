"""Reports on traffic: energy, delays and dropped packets."""

import itertools
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.plots import MARKERS, colour_of, draw_lead
from ee_agents.comparison.scores import References
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.figures import as_text, new_figure
from ee_baselines.experiments.intervals import percent
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.files import Row
from ee_gym.tasks.task import Info
from ee_gym.tasks.traffic import traffic_of

BIT_COUNTS = ("arrived_bits", "delivered_bits", "dropped_bits")
TRAFFIC_COLUMNS = (
    Column("bits_per_joule", "delivered\nMbit/J", 1e6, 3),
    Column("consumed_power_w", "consumed\nW", 1, 2),
    Column("mean_delay_s", "mean delay\nms", 1e-3, 1),
    Column("p95_delay_s", "95% delay\nms", 1e-3, 0),
    Column("dropped_percent", "dropped\n%", 1, 3),
)


class _Packets:
    def __init__(self, scenario: Scenario) -> None:
        self._packet_bits = traffic_of(scenario.task, "this report").packet_bits
        self._bits: Any = Counter()
        self._admitted: list[Floats] = []
        self._delivered: list[Floats] = []

    def add(self, info: Info) -> None:
        self._bits.update({name: info[name].sum(axis=1) for name in BIT_COUNTS})
        self._admitted.append((info["arrived_bits"] - info["dropped_bits"]) / self._packet_bits)
        self._delivered.append(info["delivered_bits"] / self._packet_bits)

    def by_drop(self) -> Arrays:
        drops = zip(np.stack(self._admitted, axis=-1), np.stack(self._delivered, axis=-1), strict=True)
        counts = np.array([sum(map(delay_counts, *queues)) for queues in drops])
        return {name: bits / len(self._admitted) for name, bits in self._bits.items()} | {
            "delay_counts": counts
        }


def delay_counts(admitted: Floats, delivered: Floats) -> Floats:
    """(frames + 1,) how many of one queue's packets waited 0, 1, ... frames, first in, first out.

    The arguments are packets in each frame. A packet arrives at the end of a frame, and leaves at the
    end of the one that carries its last bit. One that is still waiting counts as if the next frame
    carried it, so that never sending does not look quick.
    """
    arrived, left = admitted.cumsum(), np.floor(delivered.cumsum() + 1e-6)
    # Between two consecutive marks, all packets share their frame of arrival and of departure.
    marks = np.unique(np.concatenate([[0], arrived, left]))
    waits = left.searchsorted(marks[1:]) - arrived.searchsorted(marks[1:])
    return np.bincount(waits, np.diff(marks), minlength=len(admitted) + 1).astype(np.float64)


def _scores(scenario: Scenario, result: Arrays, references: References) -> Row:
    counts: Floats = result["delay_counts"].reshape(-1, scenario.episode_frames + 1).sum(axis=0)
    delays_s = np.arange(len(counts)) * scenario.frame_s
    has_packets = counts.sum() > 0
    return {
        "bits_per_joule": float(
            result["delivered_bits"].sum() / result["consumed_power_w"].sum() / scenario.frame_s
        ),
        "mean_delay_s": float(np.average(delays_s, weights=counts)) if has_packets else None,
        "p95_delay_s": float(delays_s[counts.cumsum().searchsorted(0.95 * counts.sum())])
        if has_packets
        else None,
        "dropped_percent": percent(result["dropped_bits"], result["arrived_bits"])[0],
    }


def draw_trade_off(rows: list[Row], settings: dict[str, Any]) -> Figure:
    figure, ((trade_off, score),) = new_figure(1, 2, (5.2, max(4.0, 1.5 + 0.36 * len(rows))))
    for row, marker in zip(rows, itertools.cycle(MARKERS)):
        if row["mean_delay_s"] is not None:
            point = (row["mean_delay_s"] * 1e3, row["consumed_power_w"])
            trade_off.scatter(*point, marker=marker, s=70, color=colour_of(row), alpha=0.75)
    # Given outright, since Matplotlib would leave out a label that starts with an underscore.
    names = [as_text(row["policy"]) for row in rows if row["mean_delay_s"] is not None]
    trade_off.legend(trade_off.collections, names, loc="best")
    trade_off.set(xlabel="Mean delay (ms)", ylabel="Mean consumed power (W)", title="Energy against delay")
    trade_off.set(xlim=(0, None), ylim=(0, None))
    draw_lead(score, rows, settings)
    figure.suptitle(f"Traffic on {settings['drops']} evaluation drops, with paired 95% intervals")
    return figure


TRAFFIC = Scoring(
    lambda settings: "Traffic",
    _scores,
    TRAFFIC_COLUMNS,
    lambda settings: (Column("reward", "reward\nper frame", 1, 4),),
    lambda settings: (TRAFFIC_COLUMNS[0], TRAFFIC_COLUMNS[2], TRAFFIC_COLUMNS[4]),
    "percent_above_strongest",
    draw_trade_off,
    _Packets,
)
