"""Signs that a policy plays without the normalization of its training."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ee_agents.comparison.own.players import Players
from ee_gym.support.checks import Floats

SAMPLES = 32
"""The drops from which to learn what a model will be shown."""
MOST_NATS, ENOUGH_NATS = 7.0, 3.0
"""The evidence that one entry of an observation can give, and the evidence that decides."""


def has_blank_statistics(wrapper: Any) -> bool:
    """Whether it is a normalizer of Gymnasium or Stable-Baselines3 that has yet to see an observation."""
    kept = vars(wrapper).get("obs_rms") if vars(wrapper).get("norm_obs", True) else None
    return any(getattr(one, "count", 1) < 1 for one in (kept.values() if isinstance(kept, dict) else [kept]))


def was_normalized(model: Any, drops: Iterable[Players]) -> bool:
    """Whether a Stable-Baselines3 model was trained on observations that `VecNormalize` had changed.

    A saved model does not say. It keeps the last observations that it saw, and raw ones beside them: an
    on-policy model only behind `VecNormalize`, even one of rewards alone, and an off-policy model always.
    So ask whether the former look standardized, or like those that it will be shown in the `drops`.
    """
    from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

    if model._last_original_obs is None:
        return False
    if (normalizer := model.get_vec_normalize_env()) is not None:  # A live model does say.
        return bool(normalizer.norm_obs)
    is_likely = not isinstance(model, OffPolicyAlgorithm)
    if model._last_obs is None:  # Loading with an env discards them.
        return is_likely
    seen, raw = _rows(model._last_obs), _rows(model._last_original_obs)
    if seen.shape != raw.shape:  # They come from two layers, and so the raw ones are VecNormalize's.
        return True
    shown = np.stack([_flat(turn.observation) for players in drops for turn in players.reset(0)])
    mean, deviation = shown.mean(axis=0), shown.std(axis=0) + 1e-3
    nats = (((seen - mean) / deviation) ** 2 - seen**2) / 2 + np.log(deviation)
    # First frames say nothing of entries that move on in an episode, as queues do.
    is_usual = np.abs(raw - mean) < 4 * deviation
    evidence = nats.clip(-MOST_NATS, MOST_NATS)[is_usual].sum()
    return bool(evidence > (-ENOUGH_NATS if is_likely else ENOUGH_NATS))


def _rows(batch: Any) -> Floats:
    parts = [batch[key] for key in sorted(batch)] if isinstance(batch, dict) else [batch]
    return np.hstack([np.reshape(part, (len(part), -1)) for part in parts], dtype=float)


def _flat(observation: Any) -> Floats:
    is_dict = isinstance(observation, dict)
    return _rows({key: [part] for key, part in observation.items()} if is_dict else [observation])[0]
