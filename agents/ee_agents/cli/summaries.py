"""What a command says of the user's files, so that a misread file is noticed."""

import numpy as np

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats


def channel_summary(scenario: Scenario) -> str:
    """The sizes show wrong axes, and the SNR shows wrong units."""
    recording = scenario.recording
    assert recording is not None
    snr_db = recording.median_snr_db(scenario.problem_template)
    return f"Read {recording!r}. The median SNR of the serving links at full power is {snr_db:.1f} dB."


def load_summary(path: str, scenario: Scenario) -> str:
    """The first row shows a heading that was read as loads, and the last row shows totals."""
    profile = scenario.settings()["load_profile"]
    loads = np.reshape(profile, (len(profile), -1))
    if len(loads) == 1:
        rows = f"1 row of loads from {path}"
    else:
        first, last = _listed(loads[0]), _listed(loads[-1])
        rows = f"{len(loads):,} rows of loads from {path}: the first is {first}, and the last {last}"
    means = "Every cell's mean load is" if loads.shape[1] == 1 else "The cells' mean loads are"
    return f"Read {rows}. {means} {_listed(loads.mean(axis=0))}, and the peak is {loads.max():.4g}."


def _listed(loads: Floats) -> str:
    text = ", ".join(f"{load:.4g}" for load in loads)
    return f"[{text}]" if len(loads) > 1 else text
