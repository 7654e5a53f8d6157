"""Every setting of an env: its default, its check and its one-line description."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ee_gym import checks, limits
from ee_gym.checks import Ints
from ee_gym.problem import AMPLIFIER_FACTOR, BANDWIDTH_HZ, CONSTRAINTS, OBJECTIVES, Problem
from ee_gym.replay import FileChannels, OwnChannels, open_channels

Check = Callable[[str, Any], Any]
Numbers = float | tuple[Any, ...]

# A setting of a group has an effect only if the scenario uses that part of the simulation.
BUILT_IN, OWN, TRAFFIC = "the built-in channel model", "own channels", "traffic"
SIZES = ("n_cells", "n_subcarriers", "users_per_cell")


def _setting(default: Any, check: Check, about: str, group: str | None = None) -> Any:
    return dataclasses.field(default=default, metadata={"check": check, "about": about, "group": group})


def _one_of(*options: str) -> Check:
    return functools.partial(checks.choice, options=options)


def _real(low: float, high: float) -> Check:
    return functools.partial(checks.number, low=low, high=high)


def _whole(low: int, high: int) -> Check:
    return functools.partial(checks.integer, low=low, high=high)


def _reals(low: float, high: float) -> Check:
    def hashable(values: Any) -> Numbers:
        return tuple(map(hashable, values)) if isinstance(values, list) else values

    return lambda name, given: hashable(checks.array(name, given, low, high).tolist())


def _cell_sizes(name: str, given: Any) -> int | tuple[int, ...]:
    sizes = checks.array(name, given)
    if (sizes == 0).any():
        raise ValueError(f"{name} is {given}, which leaves a cell empty; every cell needs a user")
    check = _whole(1, limits.MAX_USERS)
    return tuple(check(name, size) for size in sizes.tolist()) if sizes.ndim else check(name, given)


def _flag(name: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, got {given!r}")
    return bool(given)


def watts(dbm: Any) -> Any:
    return 10 ** (np.asarray(dbm) / 10 - 3)


@dataclass(frozen=True)
class Scenario:
    """The keywords of `gym.make`, checked. Build one with `from_settings`."""

    objective: str = _setting("gee", _one_of(*OBJECTIVES), "gee, sum_ee, prod_ee or sum_rate")
    constraint: str = _setting(CONSTRAINTS[0], _one_of(*CONSTRAINTS), "per_subcarrier or per_bs")
    scheduling: str = _setting("rule", _one_of("rule", "agent"), "who picks the users: rule or agent")
    episode_frames: int = _setting(100, _whole(1, limits.MAX_EPISODE_FRAMES), "frames in an episode")
    frame_s: float = _setting(0.02, _real(1e-6, 1e3), "length of a frame")
    n_cells: int = _setting(3, _whole(1, limits.MAX_CELLS), "coordinated base stations, M")
    n_subcarriers: int = _setting(16, _whole(1, limits.MAX_SUBCARRIERS), "subcarriers, N")
    users_per_cell: int | tuple[int, ...] = _setting(3, _cell_sizes, "one number, or one for each cell")
    bandwidth_hz: float = _setting(BANDWIDTH_HZ, _real(1e-3, 1e12), "bandwidth of a subcarrier, B")
    p_max_dbm: Numbers = _setting(35.0, _reals(-100, 100), "budget of a station, or one for each")
    static_power_w: Numbers | None = _setting(
        None, _reals(1e-12, 1e9), "θ, broadcast to (N, M); none: [0.25, 0.5, 0.75], repeating"
    )
    amplifier_factor: Numbers = _setting(AMPLIFIER_FACTOR, _reals(1, 1e6), "γ, broadcast to (N, M)")
    weights: Numbers | None = _setting(None, _reals(0, 1e12), "w, broadcast to (N, K); none: 1/(MN)")

    site_distance_m: float = _setting(1732.0, _real(1, 1e6), "distance between sites", BUILT_IN)
    min_distance_m: float = _setting(100.0, _real(0, 1e6), "least distance from user to site", BUILT_IN)
    carrier_hz: float = _setting(1.8e9, _real(1e6, 1e13), "carrier frequency", BUILT_IN)
    reference_distance_m: float = _setting(100.0, _real(0.1, 1e6), "d0 of the path loss", BUILT_IN)
    path_loss_exponent: float = _setting(4.0, _real(1, 10), "exponent beyond d0", BUILT_IN)
    shadowing_db: float = _setting(8.0, _real(0, 40), "standard deviation of shadowing", BUILT_IN)
    shadowing_per_subcarrier: bool = _setting(False, _flag, "true: a draw for each subcarrier", BUILT_IN)
    noise_figure_db: float = _setting(3.0, _real(0, 100), "noise figure, F", BUILT_IN)
    noise_density_dbm_hz: float = _setting(-174.0, _real(-250, 0), "thermal noise density, N0", BUILT_IN)
    p_out_dbm: float | None = _setting(
        None, _real(-200, 100), "power of an outside station on a subcarrier; none: isolated", BUILT_IN
    )
    doppler_hz: float | None = _setting(None, _real(0, 1e6), "none: frames fade independently", BUILT_IN)
    delay_frames: int = _setting(0, _whole(0, limits.MAX_DELAY_FRAMES), "age of the reports", BUILT_IN)
    estimation_error: float = _setting(0.0, _real(0, 1), "share of noise in a channel estimate", BUILT_IN)

    channels: OwnChannels | None = _setting(None, open_channels, "a .npz or .mat file, or a ChannelModel")
    channel_part: str = _setting("all", _one_of("all", "training"), "of a file: all or training", OWN)

    arrival_rate_bps: float | None = _setting(None, _real(0, 1e12), "traffic of a user; none: full buffers")
    packet_bits: int = _setting(12_000, _whole(1, 10**9), "size of a packet", TRAFFIC)
    queue_packets: int = _setting(50, _whole(1, 10**6), "capacity of a user's queue", TRAFFIC)
    sleep_fraction: float = _setting(0.1, _real(1e-6, 1), "share of θ drawn while asleep", TRAFFIC)
    energy_price: float = _setting(1.0, _real(0, 1e9), "cost of a joule", TRAFFIC)
    backlog_price: float = _setting(0.3, _real(0, 1e9), "cost of a Mbit queued for a frame", TRAFFIC)
    drop_price: float = _setting(15.0, _real(0, 1e9), "cost of a Mbit dropped", TRAFFIC)

    @classmethod
    def from_settings(cls, **settings: Any) -> Self:
        """Refuse misspelt keywords and those that could have no effect; take sizes from own channels."""
        for name in settings.keys() - FIELDS.keys():
            raise TypeError(checks.unknown_key("setting", name, FIELDS))
        if settings.get("channels") is not None:
            channels = settings["channels"] = open_channels("channels", settings["channels"])
            for name, size in zip(SIZES, channels.sizes, strict=True):
                given = FIELDS[name].metadata["check"](name, settings.get(name, size))
                if np.size(given) not in (1, np.size(size)) or np.any(np.not_equal(given, size)):
                    raise ValueError(f"{name} is {given}, but the channels have {size}; leave it out")
                settings[name] = size
        scenario = cls(**settings)
        for name in settings:
            if not scenario.uses(name) and getattr(scenario, name) != FIELDS[name].default:
                group = FIELDS[name].metadata["group"]
                raise ValueError(
                    f"{name} is a setting of {group}, which this env does not use"
                    + (
                        "; with channels, leave it out and take an id that does not set it"
                        if group == BUILT_IN
                        else ""
                    )
                )
        if isinstance(scenario.channels, FileChannels):
            scenario.channels.warn_if_silent(scenario.network.limit_w.max())
        return scenario

    def __post_init__(self) -> None:
        for name, field in FIELDS.items():
            value = getattr(self, name)
            if value is not None or field.default is not None:
                object.__setattr__(self, name, field.metadata["check"](name, value))
        for name in ("users_per_cell", "p_max_dbm"):
            value = getattr(self, name)
            if np.shape(value) not in ((), (self.n_cells,)):
                raise ValueError(
                    f"{name} must be one number or {self.n_cells}, one for each cell, got {value}"
                )
        checks.integer("the number of users (users_per_cell)", len(self.serving), 1, limits.MAX_USERS)
        limits.check_size("a frame (n_subcarriers × n_cells × users)", self.shape, limits.MAX_FRAME_VALUES)
        limits.check_size("the store of reports (delay_frames × a frame)", (self.delay_frames, *self.shape))
        if self.site_distance_m < 2 * self.min_distance_m:
            raise ValueError(
                f"site_distance_m is {self.site_distance_m:g}, which leaves users no room; "
                f"it must be at least twice min_distance_m, {self.min_distance_m:g}"
            )
        _ = self.network  # Problem checks the shapes of θ, γ and the weights.

    @functools.cached_property
    def serving(self) -> Ints:
        """(K,) each user's station. The built-in model numbers its users cell by cell."""
        if self.channels is not None:
            return self.channels.serving
        return np.repeat(np.arange(self.n_cells), self.users_per_cell)

    @functools.cached_property
    def shape(self) -> tuple[int, int, int]:
        """(N, M, K)"""
        return self.n_subcarriers, self.n_cells, len(self.serving)

    @functools.cached_property
    def network(self) -> Problem:
        """The constants of every frame, as a problem without channels."""
        return Problem(
            gain=np.zeros(self.shape),
            serving=self.serving,
            p_max_w=watts(self.p_max_dbm),
            constraint=self.constraint,
            static_power_w=self.static_power_w,
            amplifier_factor=self.amplifier_factor,
            bandwidth_hz=self.bandwidth_hz,
            weights=self.weights,
        )

    @property
    def has_stale_reports(self) -> bool:
        return self.delay_frames > 0 or self.estimation_error > 0

    @property
    def has_traffic(self) -> bool:
        return self.arrival_rate_bps is not None

    def uses(self, name: str) -> bool:
        is_own = self.channels is not None
        in_use = {None: True, BUILT_IN: not is_own, OWN: is_own, TRAFFIC: self.has_traffic}
        return in_use[FIELDS[name].metadata["group"]]

    def settings(self) -> dict[str, Any]:
        """The settings in use as JSON values; own channels stand as their name."""
        values = {name: getattr(self, name) for name in FIELDS if self.uses(name)}
        values["channels"] = self.channels.name if self.channels else None
        return {name: np.array(v).tolist() if isinstance(v, tuple) else v for name, v in values.items()}

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


FIELDS = {field.name: field for field in dataclasses.fields(Scenario)}
