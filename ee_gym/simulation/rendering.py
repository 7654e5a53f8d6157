"""The picture of an env: the map, the last allocation, and the rewards so far."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ee_gym.channels.geometry import HEXAGON, Layout, Points
from ee_gym.channels.source import Drop
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Ints

CELL_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#222222")
CELL_MARKERS = ("o", "s", "D", "v", "P")
SHOWN_RANGE_DB = 40
MOST_LABELS = 32
"""Users, or subcarriers, beyond which their numbers would overlap."""


class Viewer:
    def __init__(self, scenario: Scenario, on_screen: bool) -> None:
        self._scenario, self._on_screen = scenario, on_screen
        if on_screen:
            import matplotlib.pyplot as plt

            self._figure = plt.figure(figsize=(11.2, 4.8), dpi=100)
            if self._figure.canvas.required_interactive_framework:  # Without a display there is no window.
                self._figure.show()
        else:
            self._figure = Figure(figsize=(11.2, 4.8), dpi=100)
            FigureCanvasAgg(self._figure)
        self._map = self._figure.add_axes((0.06, 0.11, 0.36, 0.81))
        self._slots = self._figure.add_axes((0.49, 0.60, 0.42, 0.32))
        self._rewards = self._figure.add_axes((0.49, 0.11, 0.42, 0.30))
        top_dbm = 10 * np.log10(scenario.network.limit_w.max()) + 30
        self._norm = matplotlib.colors.Normalize(top_dbm - SHOWN_RANGE_DB, top_dbm)
        self._colours = matplotlib.colormaps["viridis"].with_extremes(bad="0.92")
        scale = matplotlib.cm.ScalarMappable(self._norm, self._colours)
        self._figure.colorbar(scale, self._figure.add_axes((0.925, 0.60, 0.012, 0.32)), label="Power (dBm)")

    def draw(self, drop: Drop | None, info: dict[str, Any], rewards: list[float]) -> np.ndarray | None:
        """An RGB image (height, width, 3), or None if it goes to the screen."""
        for panel in (self._map, self._slots, self._rewards):
            panel.clear()
        grid = self._scenario.source.layout(self._scenario)
        if grid and drop and drop.user_positions_m is not None:
            draw_map(self._map, grid, self._scenario.serving, drop.user_positions_m, whole_network=False)
        else:
            self._map.text(0.5, 0.5, "Own channels have no map", ha="center")
            self._map.set_axis_off()
        self._draw_slots(info)
        self._draw_rewards(rewards)
        canvas: Any = self._figure.canvas
        canvas.draw()
        if self._on_screen:
            canvas.flush_events()
            return None
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self._on_screen:
            import matplotlib.pyplot as plt

            plt.close(self._figure)

    def _draw_slots(self, info: dict[str, Any]) -> None:
        power_w = info.get("power_w", np.zeros(self._scenario.shape[:2])).T
        power_dbm = 10 * np.ma.log10(power_w) + 30
        self._slots.imshow(
            power_dbm, cmap=self._colours, norm=self._norm, aspect="auto", interpolation="none"
        )
        if max(power_w.shape) <= MOST_LABELS and len(power_w) <= 8:
            for m, n in np.argwhere(power_w > 0):
                colour = "black" if self._norm(power_dbm[m, n]) > 0.6 else "white"
                self._slots.text(n, m, info["user"][n, m], ha="center", va="center", color=colour, size=9)
        self._slots.set(
            title="Power and user of each slot (grey: off)", xlabel="Subcarrier", ylabel="Station"
        )
        for axis in (self._slots.xaxis, self._slots.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))

    def _draw_rewards(self, rewards: list[float]) -> None:
        scenario = self._scenario
        unit = scenario.task.reward_unit(scenario)
        title = (
            f"Mean reward {np.mean(rewards):.3f} after {len(rewards)} frames" if rewards else "No frame yet"
        )
        self._rewards.plot(np.arange(len(rewards)) + 1, rewards, color=CELL_COLOURS[0], marker=".")
        self._rewards.set(
            title=title,
            xlabel="Frame",
            ylabel=f"Reward ({unit})" if unit else "Reward",
            xlim=(0, scenario.episode_frames),
        )
        self._rewards.grid(color="0.9")


def draw_map(panel: Axes, grid: Layout, serving: Ints, user_positions_m: Points, whole_network: bool) -> None:
    """Sites, cells and users in km. A user has its station's colour and a line to it."""
    km = grid.site_distance_m / 1000

    def xy(points: Any) -> tuple[Any, Any]:
        return np.real(points), np.imag(points)

    for centre in grid.user_areas:
        panel.fill(*xy((centre + HEXAGON) * km), color="0.88", linewidth=0)
    everywhere = np.concatenate([grid.sites, grid.outside_sites])
    panel.plot(*xy((everywhere + np.append(HEXAGON, HEXAGON[0])[:, None]) * km), color="0.7", linewidth=0.7)
    panel.scatter(
        *xy(grid.outside_sites * km), marker="^", color="white", edgecolors="0.4", label="outside site"
    )
    for m, site in enumerate(grid.sites * km):
        colour, users = CELL_COLOURS[m % len(CELL_COLOURS)], user_positions_m[serving == m] / 1000
        panel.plot(*xy(np.stack([users, np.full(len(users), site)])), color=colour, linewidth=0.6, alpha=0.6)
        marker = CELL_MARKERS[m % len(CELL_MARKERS)]
        panel.scatter(*xy(users), color=colour, marker=marker, s=18, zorder=3, label=None if m else "user")
        panel.scatter(
            *xy(site), color=colour, marker="^", s=110, zorder=3, label=None if m else "coordinated site"
        )
        panel.annotate(
            f"BS {m}",
            xy(site),
            xytext=(0, 8 if site.imag >= 0 else -17),
            textcoords="offset points",
            ha="center",
            weight="bold",
        )
    if not whole_network and len(user_positions_m) <= MOST_LABELS:
        for k, position in enumerate(user_positions_m / 1000):
            panel.annotate(str(k), xy(position), xytext=(4, 2), textcoords="offset points")
    reach = (np.abs(everywhere).max() + 0.65 if whole_network else np.abs(grid.user_areas).max() + 0.75) * km
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="x (km)", ylabel="y (km)")
    panel.set_title("Sites and users")
