"""Signs that a policy plays without the normalization of its training."""

from typing import Any

import numpy as np

from ee_agents.comparison.own.calling import is_sb3_model
from ee_agents.env_record import record_in

MIN_OBSERVATIONS = 1000
"""A normalizer that has seen fewer observations counts as untrained. This is ten default episodes."""


def observations_seen(wrapper: Any) -> int | None:
    """Count the observations that a normalizer has seen since its first reset; None for other wrappers."""
    kept = vars(wrapper).get("obs_rms") if vars(wrapper).get("norm_obs", True) else None
    statistics: Any = kept.values() if isinstance(kept, dict) else [kept]
    counts = [int(one.count) for one in statistics if hasattr(one, "count")]
    return max(min(counts) - getattr(wrapper, "num_envs", 1), 0) if counts else None


def observations_expected(agent: Any) -> int:
    """Return the fewest observations that the normalizer of the agent's training can have seen."""
    if is_sb3_model(agent):
        return int(np.clip(agent.num_timesteps // (agent.n_envs or 1), 1, MIN_OBSERVATIONS))
    return MIN_OBSERVATIONS


def may_need_vec_normalize(model: Any) -> bool:
    """True unless a Stable-Baselines3 model shows that `VecNormalize` did not change its observations.

    A saved model keeps only the last observations that it saw, and raw ones beside them. An on-policy model
    keeps the raw ones only behind `VecNormalize`, even one of rewards alone. An off-policy model always does:
    behind `VecNormalize` they are of the same step, and otherwise of the step before.
    """
    from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

    seen, raw = model._last_obs, model._last_original_obs
    if raw is None:
        return False
    if model.get_env() is not None and seen is not None:  # It is still in the env of its last steps.
        return bool(getattr(model.get_vec_normalize_env(), "norm_obs", False))
    is_off_policy = isinstance(model, OffPolicyAlgorithm)
    record = record_in(model.observation_space)
    is_ours = type(model.policy).__module__.startswith("ee_agents.") or bool(record and record.wrappers)
    if is_ours and is_off_policy and (seen is None or model.n_envs == 1):
        return False  # Nothing would show it, and our policies and recipes are made for raw observations.
    if seen is None:  # Loading with an env discards them.
        return True
    are_dicts = isinstance(seen, dict) and isinstance(raw, dict)
    pairs = [(seen[key], raw.get(key)) for key in seen] if are_dicts else [(seen, raw)]
    return not all(_is_unnormalized(*pair, is_off_policy) for pair in pairs)


def _is_unnormalized(seen: Any, raw: Any, is_off_policy: bool) -> bool:
    """Whether two batches (envs, ...) rule out that `seen` was normalized."""
    if np.shape(seen) != np.shape(raw):
        return False
    # Normalization changes every entry, except that 0 or a clipped value may stay the same whole number.
    has_unchanged_entry = np.array_equal(seen, raw) or ((seen == raw) & (seen % 1 != 0)).all(axis=0).any()
    # It also keeps the order of the envs in every entry of one step.
    is_reordered = ((seen[1:] > seen[:-1]) & (raw[1:] < raw[:-1])).any()
    return bool(has_unchanged_entry or (is_off_policy and is_reordered))
