"""The picture of an env: the map, the last allocation, and the rewards so far."""

from collections.abc import Collection
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Wedge
from matplotlib.ticker import MaxNLocator

from ee_gym.channels.geometry import BORESIGHTS, HEXAGON, RHOMBUS, Layout, Points
from ee_gym.channels.source import Drop
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Ints

CELL_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#222222")
CELL_MARKERS = ("o", "s", "D", "v", "P")
SLEEP_COLOURS = ("0.55", "0.2")
SHOWN_RANGE_DB = 40
TRACK_POINTS = 200
MAX_LABELS = 32
"""With more users or subcarriers than this, their labels would overlap."""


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
        top_dbm = 10 * np.log10(scenario.problem_template.limit_w.max()) + 30
        self._norm = matplotlib.colors.Normalize(top_dbm - SHOWN_RANGE_DB, top_dbm)
        self._colours = matplotlib.colormaps["viridis"].with_extremes(bad="0.92")
        scale = matplotlib.cm.ScalarMappable(self._norm, self._colours)
        self._figure.colorbar(scale, self._figure.add_axes((0.925, 0.60, 0.012, 0.32)), label="Power (dBm)")

    def draw(self, drop: Drop | None, info: dict[str, Any], rewards: list[float]) -> np.ndarray | None:
        """Return an RGB image (height, width, 3), or None if the image goes to the screen."""
        for panel in (self._map, self._slots, self._rewards):
            panel.clear()
        grid = self._scenario.source.layout(self._scenario)
        if grid and drop and drop.user_positions_m is not None:
            frames = np.linspace(0, len(rewards), TRACK_POINTS)
            tracks_m = (
                drop.trajectories.positions_m(frames) if drop.trajectories else drop.user_positions_m[None]
            )
            asleep = info.get("sleep_level", 0) > np.zeros(self._scenario.n_cells)
            draw_map(
                self._map, grid, self._scenario.serving, tracks_m, False, np.flatnonzero(asleep).tolist()
            )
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
        if max(power_w.shape) <= MAX_LABELS and len(power_w) <= 8:
            for m, n in np.argwhere(power_w > 0):
                colour = "black" if self._norm(power_dbm[m, n]) > 0.6 else "white"
                self._slots.text(n, m, info["user"][n, m], ha="center", va="center", color=colour, size=9)
        for m, level in enumerate(info.get("sleep_level", ())):
            if level:
                place, size = ((power_w.shape[1] - 1) / 2, m), min(10, 110 / len(power_w))
                self._slots.axhspan(m - 0.5, m + 0.5, color=SLEEP_COLOURS[min(level, 2) - 1], linewidth=0)
                self._slots.text(
                    *place, f"asleep at level {level}", ha="center", va="center", color="white", size=size
                )
        self._slots.set(
            title="Power and user of each slot (grey: off)", xlabel="Subcarrier", ylabel="Station"
        )
        for axis in (self._slots.xaxis, self._slots.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))

    def _draw_rewards(self, rewards: list[float]) -> None:
        scenario = self._scenario
        unit = scenario.task.reward_unit(scenario)
        title = (
            f"Mean reward {np.mean(rewards):.3f} up to frame {len(rewards)}" if rewards else "No frame yet"
        )
        self._rewards.plot(np.arange(len(rewards)) + 1, rewards, color=CELL_COLOURS[0], marker=".")
        self._rewards.set(
            title=title,
            xlabel="Frame",
            ylabel=f"Reward ({unit})" if unit else "Reward",
            xlim=(0, scenario.episode_frames),
        )
        self._rewards.grid(color="0.9")


def draw_map(
    panel: Axes,
    grid: Layout,
    serving: Ints,
    tracks_m: Points,
    whole_network: bool,
    asleep: Collection[int] = (),
) -> None:
    """Draw sites, cells and users in km. Each user is at the end of its track (points, K)."""
    km, tracks = grid.site_distance_m / 1000, tracks_m / 1000
    _draw_grid(panel, grid, km)
    for m, site in enumerate(grid.sites * km):
        colour, own = CELL_COLOURS[m % len(CELL_COLOURS)], tracks[:, serving == m]
        links = np.stack([own[-1], np.full(own.shape[1], site)])
        panel.plot(*_xy(links), color=colour, linewidth=0.6, alpha=0.6)
        panel.plot(*_xy(own), color=colour, linewidth=2.5, alpha=0.45, solid_capstyle="butt")
        style: dict[str, Any] = {"color": colour, "zorder": 3}
        marker, name = CELL_MARKERS[m % len(CELL_MARKERS)], "site" if grid.sectors is None else "sector"
        panel.scatter(*_xy(own[-1]), marker=marker, s=18, label=None if m else "user", **style)
        label, label_at = None if m else f"coordinated {name}", 12j if site.imag >= 0 else -14j
        style |= {"color": None, "facecolor": "white", "edgecolor": colour} if m in asleep else {}
        if grid.sectors is None:
            panel.scatter(*_xy(site), marker="^", s=110, label=label, **style)
        else:
            boresight = BORESIGHTS[grid.sectors[m]]
            angle = np.angle(boresight, deg=True)
            panel.add_patch(Wedge(_xy(site), 0.09 * km, angle - 45, angle + 45, label=label, **style))
            shares_site = np.count_nonzero(grid.sites == grid.sites[m]) > 1
            label_at = boresight * (24 if shares_site else -15)
        text: dict[str, Any] = {
            "textcoords": "offset points",
            "ha": "center",
            "va": "center",
            "weight": "bold",
        }
        has_few_sites = len(grid.sites) <= 3
        name, offset = (f"BS {m}", label_at) if has_few_sites else (str(m), 0.7 * label_at)
        panel.annotate(name, _xy(site), _xy(offset), size=10 if has_few_sites else 8, **text)
    if not whole_network and tracks.shape[1] <= MAX_LABELS and len(grid.sites) <= 3:
        for k, position in enumerate(tracks[-1]):
            panel.annotate(str(k), _xy(position), xytext=(4, 2), textcoords="offset points")
    half_width = (
        np.abs(grid.all_sites).max() + 0.65 if whole_network else np.abs(grid.user_areas).max() + 0.17
    ) * km
    half_width = max(half_width, 1.05 * np.abs(tracks).max())
    panel.set(
        xlim=(-half_width, half_width),
        ylim=(-half_width, half_width),
        aspect="equal",
        xlabel="x (km)",
        ylabel="y (km)",
    )
    panel.set_title("Sites and users (hollow: asleep)" if asleep else "Sites and users")


def _draw_grid(panel: Axes, grid: Layout, km: float) -> None:
    for corners in grid.user_areas:
        panel.fill(*_xy(corners * km), color="0.88", linewidth=0)
    outlines = [np.append(HEXAGON, HEXAGON[0])]
    outlines += [] if grid.sectors is None else [boresight * RHOMBUS[:2] for boresight in BORESIGHTS]
    for outline in outlines:
        panel.plot(*_xy((grid.all_sites + outline[:, None]) * km), color="0.7", linewidth=0.7)
    panel.scatter(
        *_xy(grid.outside_sites * km), marker="^", color="white", edgecolors="0.4", label="outside site"
    )


def _xy(points: Any) -> tuple[Any, Any]:
    return np.real(points), np.imag(points)
