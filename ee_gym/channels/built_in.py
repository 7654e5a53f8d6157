"""What the built-in channel models share: the layout, user placement, noise, and the settings of CSI."""

import dataclasses
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ee_gym.channels.geometry import Layout, Points
from ee_gym.channels.motion import Trajectories
from ee_gym.channels.reports import Staleness
from ee_gym.channels.source import Source
from ee_gym.model.cluster import Cluster, watts
from ee_gym.support import checks, limits
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled
from ee_gym.support.settings import Numbers, one_of, real, reals, setting, whole

SPEED_OF_LIGHT_M_S = 299_792_458.0
MAX_PLACEMENT_ROUNDS = 1000
MODEL_NAMES = ("paper", "uma", "umi", "rma")


@dataclass(frozen=True)
class BuiltInModel(Source):
    """The defaults are the paper's. Another model overrides them with `with_default`."""

    fades_with_speed: ClassVar[bool] = False

    channel_model: str = setting("paper", one_of(*MODEL_NAMES), "paper, or 3GPP's uma, umi or rma")
    site_distance_m: float = setting(1732.0, real(1, 1e6), "distance between sites")
    min_distance_m: float = setting(100.0, real(0, 1e6), "least distance from user to site")
    carrier_hz: float = setting(1.8e9, real(1e6, 1e13), "carrier frequency")
    noise_figure_db: float = setting(3.0, real(0, 100), "noise figure, F")
    noise_density_dbm_hz: float = setting(-174.0, real(-250, 0), "thermal noise density, N0")
    p_out_dbm: float | None = setting(
        None, real(-200, 100), "power of an outside station on a subcarrier; none: isolated"
    )
    speed_mps: Numbers = setting(0.0, reals(0, 1000), "speed of the users, or one for each")
    user_positions_m: Numbers | None = setting(
        None, reals(-1e7, 1e7), "(K, 2) x and y at which the users start; none: at random"
    )
    doppler_hz: float | None = setting(
        None,
        real(0, 1e6),
        "Doppler shift; none: independent frames, or in 3GPP's models from the speed",
    )
    delay_frames: int = setting(0, whole(0, limits.MAX_DELAY_FRAMES), "age of the channel reports (CSI)")
    estimation_error: float = setting(0.0, real(0, 1), "share of noise in a channel estimate")

    @classmethod
    def is_chosen_by(cls, settings: Mapping[str, Any]) -> bool:
        asked = settings.get("channel_model", BuiltInModel.channel_model)
        return checks.choice("channel_model", asked, MODEL_NAMES) == cls.channel_model

    @abstractmethod
    def unit_layout(self, n_cells: int) -> Layout: ...

    @abstractmethod
    def delayed_correlation(self, cluster: Cluster) -> Floats:
        """Return (1 or K,) the correlation of a link's amplitudes `delay_frames` apart."""

    def layout(self, cluster: Cluster) -> Layout:
        return dataclasses.replace(self.unit_layout(cluster.n_cells), site_distance_m=self.site_distance_m)

    def check_fit(self, cluster: Cluster) -> None:
        limits.check_size(
            "the store of reports (delay_frames × a frame)", (self.delay_frames, *cluster.shape)
        )
        if self.site_distance_m < 2 * self.min_distance_m:
            raise ValueError(
                f"site_distance_m is {self.site_distance_m:g}, which leaves users no room; "
                f"it must be at least twice min_distance_m, {self.min_distance_m:g}"
            )
        n_users = cluster.shape[2]
        cluster.check_per_user("speed_mps", self.speed_mps)
        if self.user_positions_m is not None and np.shape(self.user_positions_m) != (n_users, 2):
            raise ValueError(
                f"user_positions_m has shape {np.shape(self.user_positions_m)}, "
                f"but must be ({n_users}, 2): x and y of each user, cell by cell"
            )

    def warn_if_implausible(self, cluster: Cluster) -> None:
        if (given_m := self.given_positions_m()) is None:
            return
        grid, unit_m = self.layout(cluster), self.site_distance_m
        from_site_m = np.abs(given_m - grid.all_sites[:, None] * unit_m).min(axis=0)
        is_in_other_cell = np.abs(given_m - grid.centres[:, None] * unit_m).argmin(axis=0) != cluster.serving
        if len(far := np.flatnonzero(np.abs(given_m) > 1.001 * grid.radius_m)):
            finding = f"user {far[0]} is outside the cluster, which ends {grid.radius_m:.0f} m from (0, 0)"
        elif 0 < np.abs(given_m - given_m[0]).max() < 0.005 * unit_m:
            finding = "the users are all but in one place; the unit is the metre"
        elif len(near := np.flatnonzero(from_site_m < self.min_distance_m)):
            finding = f"user {near[0]} is within min_distance_m, {self.min_distance_m:g}, of a site"
        elif is_in_other_cell.mean() > 0.5:
            finding = "most users stand nearer to another cell than to their own; list them cell by cell"
        else:
            return
        warnings.warn(f"user_positions_m is used as given, but {finding}", stacklevel=4)

    def why_ineffective(self, name: str, is_sequential: bool) -> str | None:
        follows_speed = self.doppler_hz is None and self.fades_with_speed
        if name == "speed_mps" and not follows_speed:
            advice = "set" if self.fades_with_speed else "take one of 3GPP's models with"
            return (
                "speed_mps moves the users but does not set their fading, which follows doppler_hz alone. "
                f"Sweep doppler_hz, or {advice} doppler_hz=None."
            )
        if name in ("speed_mps", "doppler_hz") and not self.delay_frames and not is_sequential:
            return f"{name} sets how fast the fading changes, which matters little while delay_frames is 0."
        if name == "delay_frames" and self.doppler_hz is None and not follows_speed:
            return "Without doppler_hz frames are independent, so every delay_frames above 0 is alike."
        if name == "delay_frames" and not np.any(self.speed_mps if follows_speed else self.doppler_hz):
            return "Without a Doppler shift the fading stands still, so delay_frames matters little."
        return None

    @property
    def has_stale_reports(self) -> bool:
        return self.delay_frames > 0 or self.estimation_error > 0

    def staleness(self, cluster: Cluster) -> Staleness | None:
        if not self.has_stale_reports:
            return None
        return Staleness(self.estimation_error, self.delayed_correlation(cluster))

    def given_positions_m(self) -> Points | None:
        return None if self.user_positions_m is None else np.array(self.user_positions_m) @ [1, 1j]

    def trajectories(self, cluster: Cluster, start_m: Points, rng: np.random.Generator) -> Trajectories:
        step_m = np.full(len(start_m), self.speed_mps) * cluster.frame_s
        return Trajectories(start_m, step_m, self.layout(cluster), self.min_distance_m, rng)

    def thermal_noise_w(self, cluster: Cluster) -> float:
        return watts(self.noise_density_dbm_hz + self.noise_figure_db) * cluster.bandwidth_hz


def with_default(name: str, default: Any) -> Any:
    return dataclasses.field(default=default, metadata=BuiltInModel.fields()[name].metadata)


@compiled
def associate_users(wanted_cell: Ints, serving: Ints, is_free: Any) -> tuple[Ints, Ints]:
    """Admit each candidate to its `wanted_cell` while that cell has a free user index.

    Returns the user indices that were filled, and the candidate that fills each.
    """
    users, candidates, count = np.empty(len(serving), np.int64), np.empty(len(serving), np.int64), 0
    for candidate in range(len(wanted_cell)):
        for k in range(len(serving)):
            if is_free[k] and serving[k] == wanted_cell[candidate]:
                is_free[k], users[count], candidates[count] = False, k, candidate
                count += 1
                break
    return users[:count], candidates[:count]
