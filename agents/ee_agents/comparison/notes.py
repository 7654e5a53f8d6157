"""What a report says about the limits of its figures."""

import warnings
from collections.abc import Collection

from ee_agents.comparison.given_policies import PlayablePolicy
from ee_agents.comparison.own.policy import OwnPolicy
from ee_baselines.experiments.chunks import Arrays
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import Part
from ee_gym.unwrapping import Contents, why_not_applied
from ee_gym.wrappers.layers import REWARD

UNUSED_OUTPUT = (
    "returns several values: the first is its action, and the rest is not used. If the first is a mean "
    "before tanh, as in SAC's actors, pass a function that returns the action. A recurrent policy needs a "
    "parameter named state"
)
ON_VALIDATION = (
    "Validation drops are for choosing between models, and tuning and train use them too. "
    "Report a result on evaluation drops."
)


def caveats_on_drops(scenario: Scenario, seed: int, part: Part) -> list[str]:
    """Say why the drops differ from the drops that were asked for. Each caveat is a warning and a note."""
    caveats = []
    if scenario.recording and seed:
        caveats.append(
            f"seed={seed} plays the same channels as every other seed, since a file's frames are fixed. "
            "To choose between models on other frames, use part='validation' (--part validation)."
        )
    if scenario.recording and part == Part.VALIDATION and not scenario.recording.is_split:
        caveats.append(
            "part='validation' plays the same channels as evaluation, since the file is not split."
        )
    return caveats


def notes_on_layers(contents: Contents | None, policies: list[PlayablePolicy]) -> list[str]:
    """Warn of the wrappers and subclasses in the compared env that are left out, and return the notes."""
    own = [one for one in policies if isinstance(one, OwnPolicy)]
    bring_their_wrappers = bool(own) and all(one.stack for one in own)
    reward_wrappers = {name for one in own for name in one.reward_wrappers}
    notes = []
    if contents:
        reward_wrappers |= contents.reward_wrappers
        for name, effect in contents.changes.items():
            if effect == REWARD:
                warnings.warn(_not_scored([name]), stacklevel=4)
            elif name in contents.subclasses or not bring_their_wrappers:
                warnings.warn(why_not_applied(name, contents), stacklevel=4)
        notes += [f"All policies play on the stock env, not {name}." for name in sorted(contents.subclasses)]
    return [*notes, _not_scored(sorted(reward_wrappers))] if reward_wrappers else notes


def _not_scored(wrappers: list[str]) -> str:
    return (
        f"Any change of the reward by {' or '.join(wrappers)} is not scored: "
        "the scores, the baselines and the optimum are for the env's own reward."
    )


def notes_on_policies(built: dict[str, list[PlayablePolicy]], results: dict[str, Arrays]) -> list[str]:
    notes = []
    for name, seeds in built.items():
        caveats = dict.fromkeys(caveat for one in seeds if (caveat := getattr(one, "caveat", "")))
        notes += [f"{name} {caveat}." for caveat in caveats]
        notes += _notes_on_unfinished_runs(name, seeds)
        if clipped := results[name]["clipped"].mean():
            notes.append(
                f"{100 * clipped:.3g}% of {name}'s action values lay outside [-1, 1], and were clipped."
            )
        if results[name]["unused_output"].any():  # Warn here, since a worker's warnings are lost.
            warnings.warn(f"policy {name!r} {UNUSED_OUTPUT}", stacklevel=2)
            notes.append(f"{name} {UNUSED_OUTPUT}.")
        if len(seeds) > 1:
            notes.append(
                f"{name} is the mean of {len(seeds)} training seeds; its intervals cover seeds and drops."
            )
    if not results["paper"]["reward"].any():
        notes.append("The objective is 0 whatever the powers, as Prod-EE is if some slot reaches no user.")
    return notes


def notes_on_measures(names: Collection[str]) -> list[str]:
    if not names:
        return []
    return [f"The baselines and the optimum are for the env's own reward, and not for {' or '.join(names)}."]


def _notes_on_unfinished_runs(name: str, seeds: list[PlayablePolicy]) -> list[str]:
    runs = [run for one in seeds if (run := getattr(one, "training", None))]
    return [
        f"{name} comes from an unfinished run: with seed {run['seed']} it has done {run['steps_done']:,} of "
        f"the {run['steps']:,} steps that its command names."
        for run in runs
        if run["steps_done"] < run["steps"]
    ]


def notes_on_held_out_data(
    scenario: Scenario, built: dict[str, list[PlayablePolicy]], part: Part
) -> list[str]:
    notes = [ON_VALIDATION] if part == Part.VALIDATION else []
    if not scenario.recording:
        return notes
    if not scenario.recording.is_split:
        return [
            *notes,
            "The channel file is too short to split: training and evaluation use the same frames.",
        ]
    unknown = [name for name, seeds in built.items() if any(map(_may_have_seen_all, seeds))]
    notes.append(
        "They are the part of the channel file between those for training and evaluation."
        if part == Part.VALIDATION
        else "Evaluation uses the last part of the channel file, which train and tuning leave out."
    )
    if unknown:
        notes.append(
            f"{', '.join(unknown)} may have seen that part, unless trained with channel_part='training'."
        )
    return notes


def _may_have_seen_all(policy: PlayablePolicy) -> bool:
    """Whether the policy may have been trained on the whole channel file, evaluation part included."""
    if isinstance(policy, OwnPolicy):
        return policy.trained_settings.get("channel_part") != "training"
    return getattr(policy, "training", None) == {}
