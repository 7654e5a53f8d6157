"""What a report says about the limits of its figures."""

from ee_agents.comparison.entrants import Entrant
from ee_agents.comparison.own.policy import OwnPolicy
from ee_baselines.experiments.chunks import Arrays
from ee_gym.scenario import Scenario


def notes_on_entrants(built: dict[str, list[Entrant]], results: dict[str, Arrays]) -> list[str]:
    notes = []
    for name, seeds in built.items():
        caveats = dict.fromkeys(caveat for one in seeds if (caveat := getattr(one, "caveat", "")))
        notes += [f"{name} {caveat}." for caveat in caveats]
        if clipped := results[name]["clipped"].mean():
            notes.append(
                f"{100 * clipped:.3g}% of {name}'s action values lay outside [-1, 1], and were clipped."
            )
        if len(seeds) > 1:
            notes.append(
                f"{name} is the mean of {len(seeds)} training seeds; its intervals cover seeds and drops."
            )
    if not results["paper"]["reward"].any():
        notes.append("The objective is 0 whatever the powers, as Prod-EE is if some slot reaches no user.")
    return notes


def notes_on_held_out_data(scenario: Scenario, built: dict[str, list[Entrant]]) -> list[str]:
    if not scenario.recording:
        return []
    if not scenario.recording.is_split:
        return ["The channel file is too short to split: training and evaluation use the same frames."]
    unknown = [name for name, seeds in built.items() if any(map(_may_have_seen_all, seeds))]
    notes = ["Evaluation uses the last part of the channel file, which train and tuning leave out."]
    if unknown:
        notes.append(
            f"{', '.join(unknown)} may have seen that part, unless trained with channel_part='training'."
        )
    return notes


def _may_have_seen_all(entrant: Entrant) -> bool:
    if isinstance(entrant, OwnPolicy):
        return not entrant.trained_on or entrant.trained_on.settings().get("channel_part") != "training"
    return getattr(entrant, "training", None) == {}
