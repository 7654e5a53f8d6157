"""The settings that every env has, whatever its channels and its task."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.model.problem import (
    AMPLIFIER_FACTOR,
    BANDWIDTH_HZ,
    CONSTRAINTS,
    OBJECTIVES,
    Problem,
    full_power_w,
)
from ee_gym.model.rate_table import Rows, check_rate_table
from ee_gym.support import checks, limits
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.settings import Numbers, Settings, one_of, real, reals, setting, whole

REFERENCE_SHARE = 0.1
"""The reference power is this share of θ/γ, the power at which the amplifier consumes as much as θ."""


def _cell_sizes(name: str, given: Any) -> int | tuple[int, ...]:
    sizes = checks.array(name, given)
    if (sizes == 0).any():
        raise ValueError(f"{name} is {given}, which leaves a cell empty; every cell needs a user")
    check = whole(1, limits.MAX_USERS)
    return tuple(check(name, size) for size in sizes.tolist()) if sizes.ndim else check(name, given)


def watts(dbm: Any) -> Any:
    return 10 ** (np.asarray(dbm) / 10 - 3)


@dataclass(frozen=True)
class Cluster(Settings):
    objective: str = setting("gee", one_of(*OBJECTIVES), "what to maximize: gee, sum_ee, prod_ee or sum_rate")
    constraint: str = setting(CONSTRAINTS[0], one_of(*CONSTRAINTS), "power limit: per_subcarrier or per_bs")
    scheduling: str = setting("rule", one_of("rule", "agent"), "who picks the users: rule or agent")
    episode_frames: int = setting(100, whole(1, limits.MAX_EPISODE_FRAMES), "frames in an episode")
    frame_s: float = setting(0.02, real(1e-6, 1e3), "length of a frame")
    n_cells: int = setting(3, whole(1, limits.MAX_CELLS), "coordinated base stations, M")
    n_subcarriers: int = setting(16, whole(1, limits.MAX_SUBCARRIERS), "subcarriers, N")
    users_per_cell: int | tuple[int, ...] = setting(3, _cell_sizes, "users in a cell, or a number for each")
    bandwidth_hz: float = setting(BANDWIDTH_HZ, real(1e-3, 1e12), "bandwidth of a subcarrier, B")
    p_max_dbm: Numbers = setting(35.0, reals(-100, 100), "power budget of a station, or one for each")
    static_power_w: Numbers | None = setting(
        None,
        reals(1e-12, 1e9),
        "static power θ, broadcast to (N, M); none: [0.25, 0.5, 0.75], repeating",
    )
    amplifier_factor: Numbers = setting(
        AMPLIFIER_FACTOR, reals(1, 1e6), "inverse γ of the amplifier's efficiency, broadcast to (N, M)"
    )
    weights: Numbers | None = setting(
        None, reals(0, 1e12), "weights w of Sum-EE and Prod-EE, broadcast to (N, K); none: 1/(MN)"
    )
    rate_table: str | Rows | None = setting(
        None, check_rate_table, "cqi, rows of (SINR in dB, bit/s/Hz), or a text table's path; none: Shannon"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("users_per_cell", "p_max_dbm"):
            value = getattr(self, name)
            if np.shape(value) not in ((), (self.n_cells,)):
                raise ValueError(
                    f"{name} must be one number or {self.n_cells}, one for each cell, got {value}"
                )
        checks.integer("the number of users (users_per_cell)", len(self.serving), 1, limits.MAX_USERS)
        limits.check_size("a frame (n_subcarriers × n_cells × users)", self.shape, limits.MAX_FRAME_VALUES)
        _ = self.problem_template  # Problem checks the shapes of θ, γ and the weights.

    def check_per_user(self, name: str, value: Numbers) -> None:
        if np.shape(value) not in ((), self.serving.shape):
            raise ValueError(
                f"{name} must be one number or {len(self.serving)}, one for each user, got {value}"
            )

    @functools.cached_property
    def serving(self) -> Ints:
        """(K,) Each user's station. Users are numbered cell by cell."""
        return np.repeat(np.arange(self.n_cells), self.users_per_cell)

    @functools.cached_property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of subcarriers, stations and users, (N, M, K)."""
        return self.n_subcarriers, self.n_cells, len(self.serving)

    @functools.cached_property
    def problem_template(self) -> Problem:
        """A `Problem` with the constants of every frame, and all gains 0."""
        return Problem(
            gain=np.zeros(self.shape),
            serving=self.serving,
            p_max_w=watts(self.p_max_dbm),
            constraint=self.constraint,
            static_power_w=self.static_power_w,
            amplifier_factor=self.amplifier_factor,
            bandwidth_hz=self.bandwidth_hz,
            weights=self.weights,
            rate_table=self.rate_table,
        )


def reference_power_w(cluster: Cluster) -> Floats:
    """Return (N, M) a typical efficient power in W, which does not depend on the channel."""
    problem = cluster.problem_template
    break_even_w = (
        np.inf if cluster.objective == "sum_rate" else problem.static_power_w / problem.amplifier_factor
    )
    return np.minimum(full_power_w(problem), REFERENCE_SHARE * break_even_w)
