"""A run on disk: run.json and weights.npz, which are the agent, and checkpoint.npz, to resume from.

No file is replaced until all are written. The checkpoint holds its own copy of the record, so a kill between
two replacements cannot pair one round's progress with another round's optimizers.
"""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from ee_agents.learning.frozen_network import FrozenNetwork
from ee_agents.training.algorithms import agent_type
from ee_gym.support.storage import json_writer, npz_writer, read_npz, write_together

FORMAT = 1
RECORD, WEIGHTS, CHECKPOINT, CURVE = "run.json", "weights.npz", "checkpoint.npz", "learning_curve.png"
MAX_RECORD_BYTES = 2**26
MAX_LAYERS = 256


@dataclass
class Record:
    """How a run was set up and how far it has come."""

    algorithm: str
    agent: str  # The agent's kind, as a key of its algorithm's `agents`.
    layers: list[str]
    scenario: dict[str, Any]
    vary: dict[str, list[Any]]
    options: dict[str, Any]  # The hyperparameters.
    seed: int
    steps: int
    command: str
    versions: dict[str, str]
    channels_fingerprint: str | None = None
    steps_done: int = 0
    seconds: float = 0.0
    curve: list[list[float]] = field(default_factory=list)  # [steps, validation reward] at each checkpoint
    baselines: dict[str, float] = field(default_factory=dict)  # each baseline's validation reward
    earlier_stages: list[dict[str, int]] = field(default_factory=list)
    """The `steps` and `steps_done` at each resume after which the run left the course of an unbroken run."""

    def as_json(self) -> dict[str, Any]:
        return {"format": FORMAT} | dataclasses.asdict(self)

    @classmethod
    def parse(cls, text: str | bytes, source: Path) -> Self:
        try:
            content = json.loads(text)
            version = content.pop("format")
        except (ValueError, KeyError, AttributeError, TypeError, RecursionError) as error:
            raise ValueError(f"{source} is damaged or not the record of a run ({error!r})") from None
        if version != FORMAT:
            raise ValueError(
                f"{source} has run format {version!r}, but this ee-gym reads {FORMAT}; upgrade ee-gym"
            )
        content.setdefault("earlier_stages", [])  # Earlier releases did not record them.
        known = {entry.name: entry.type for entry in dataclasses.fields(cls)}
        for name, kind in known.items():
            expected: Any = (
                (int, float) if kind is float else kind if name == "channels_fingerprint" else None
            )
            if name not in content or not isinstance(
                content[name], expected or getattr(kind, "__origin__", kind)
            ):
                raise ValueError(f"{source} is damaged: its entry {name!r} is missing or of the wrong kind")
        if not all(map(_is_stage, content["earlier_stages"])):
            raise ValueError(f"{source} is damaged: its entry 'earlier_stages' is of the wrong kind")
        return cls(**{name: content[name] for name in known})


def _is_stage(entry: object) -> bool:
    return isinstance(entry, dict) and all(isinstance(entry.get(key), int) for key in ("steps", "steps_done"))


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (RECORD, WEIGHTS, CHECKPOINT))


def save_run(
    folder: Path,
    record: Record,
    network: FrozenNetwork,
    state: dict[str, np.ndarray] | None,
    is_first_save: bool,
) -> None:
    """Write a run's files; without a `state`, only the agent. A failed write leaves the folder as it was."""
    writers = {}
    if state is not None:
        text = np.frombuffer(json.dumps(record.as_json()).encode(), np.uint8)
        writers[folder / CHECKPOINT] = npz_writer(state | {"record": text})
    writers[folder / WEIGHTS] = npz_writer(network.arrays())
    writers[folder / RECORD] = json_writer(record.as_json())
    # An overwritten run's record goes first, or a kill could leave it beside the new run's weights.
    write_together(writers, [folder / RECORD, folder / CURVE] if is_first_save else [])


def read_agent(folder: Path) -> tuple[Record, FrozenNetwork]:
    for name in (RECORD, WEIGHTS):
        if not (folder / name).is_file():
            raise FileNotFoundError(f"{folder} is not a saved run: it has no {name}")
    if (folder / RECORD).stat().st_size > MAX_RECORD_BYTES:
        raise ValueError(f"{folder / RECORD} is too large: the limit is {MAX_RECORD_BYTES:,} bytes")
    record = Record.parse((folder / RECORD).read_bytes(), folder / RECORD)
    if len(record.layers) > MAX_LAYERS:
        raise ValueError(
            f"{folder / RECORD} is too large: {len(record.layers):,} layers, and the limit is {MAX_LAYERS}"
        )
    kind, arrays = agent_type(record.agent), read_npz(folder / WEIGHTS)
    try:
        return record, kind._network_type.from_arrays(record.layers, arrays)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{folder / WEIGHTS} does not hold the network that {RECORD} describes: {error}"
        ) from None


def read_checkpoint(folder: Path) -> tuple[Record, dict[str, np.ndarray]]:
    if not (folder / CHECKPOINT).is_file():
        raise FileNotFoundError(f"nothing to resume: {folder} has no {CHECKPOINT}")
    state = read_npz(folder / CHECKPOINT)
    return Record.parse(state.pop("record", np.empty(0)).tobytes(), folder / CHECKPOINT), state
