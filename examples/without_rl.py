"""Train one network in two ways without RL, and compare both with the shipped `reinforce`.

Imitation is supervised learning on the powers that `solve` finds. Gradient ascent is unsupervised: it
differentiates the objective with `evaluate_torch`. Both need the rate formula, which `reinforce` does not.
"""

import argparse
from collections.abc import Callable

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

import ee_agents
import ee_baselines
import ee_gym

STEPS, TRAINING_FRAMES, BATCH_FRAMES, WIDTH = 1500, 4000, 32, 64
# Both were chosen on validation drops. At the higher rate, imitation can turn every slot off for good.
IMITATION_LEARNING_RATE, ASCENT_LEARNING_RATE = 0.01, 0.03


class PowerNetwork(nn.Module):
    """Maps a subcarrier's gains to its M powers. All subcarriers share the weights."""

    def __init__(self, env: gym.Env, seed: int) -> None:
        super().__init__()
        self.env = env.unwrapped
        problem = self.env.problem_from(env.reset(seed=seed)[0])
        if problem.constraint != "per_subcarrier":
            raise ValueError("the network limits each slot's power, so it needs constraint='per_subcarrier'")
        _, n_cells, n_users = problem.gain.shape
        self.limit_w = torch.tensor(problem.limit_w, dtype=torch.float32)
        torch.manual_seed(seed)
        self.layers = nn.Sequential(
            nn.Linear(n_cells * n_users, WIDTH),
            nn.SiLU(),
            nn.Linear(WIDTH, WIDTH),
            nn.SiLU(),
            nn.Linear(WIDTH, n_cells),
        )

    def forward(self, features: Tensor) -> Tensor:
        """Return the powers (..., N, M) in W. Untrained, they are about 9 dB below the limit."""
        return self.limit_w * torch.sigmoid(self.layers(features) - 2)

    @torch.no_grad()
    def act(self, observation: np.ndarray) -> np.ndarray:
        power_w = self(features_of(self.env.problem_from(observation)))
        return self.env.action_for(power_w.numpy(), observation=observation)


def features_of(problem: ee_gym.Problem) -> Tensor:
    """Return (..., N, M × K) the scaled log SNRs at full power, with each cell's users sorted by SINR."""
    snr = problem.gain * problem.limit_w[..., None]
    signal = snr[..., problem.serving, np.arange(len(problem.serving))]
    sinr = signal / (1 + snr.sum(axis=-2) - signal)
    order = np.lexsort((sinr, np.broadcast_to(problem.serving, sinr.shape)))
    sorted_snr = np.take_along_axis(snr, order[..., None, :], axis=-1)
    return torch.tensor(np.log10(1 + sorted_snr) / 2 - 1, dtype=torch.float32).flatten(-2)


def imitate(env: gym.Env, seed: int, steps: int = STEPS) -> PowerNetwork:
    """Minimize the absolute error from the solver's amplitudes. In watts, low powers would hardly count."""
    frames = training_frames(env, seed, steps)
    solution = ee_baselines.solve(frames, env.unwrapped.objective, method="search")
    target = torch.tensor(solution.power_w).sqrt()

    def loss(power_w: Tensor, batch: np.ndarray) -> Tensor:
        amplitude = (power_w + 1e-12).sqrt()  # The root has no gradient at 0.
        return (amplitude - target[batch]).abs().mean()

    return fit(PowerNetwork(env, seed), frames, loss, IMITATION_LEARNING_RATE, seed, steps)


def ascend(env: gym.Env, seed: int, steps: int = STEPS) -> PowerNetwork:
    """Maximize the objective itself, with the best users for the network's powers."""
    frames, objective = training_frames(env, seed, steps), env.unwrapped.objective

    def loss(power_w: Tensor, batch: np.ndarray) -> Tensor:
        problem = frames.with_gain(frames.gain[batch])
        user = ee_gym.schedule(problem, power_w.detach(), objective)
        return -ee_agents.evaluate_torch(problem, power_w, user)[objective].mean() / 1e6

    return fit(PowerNetwork(env, seed), frames, loss, ASCENT_LEARNING_RATE, seed, steps)


def training_frames(env: gym.Env, seed: int, steps: int) -> ee_gym.Problem:
    """Return the first frames of many training drops, but no more than `steps` can use."""
    env.reset(seed=seed)
    n_frames = min(TRAINING_FRAMES, steps * BATCH_FRAMES)
    return env.unwrapped.problem_from([env.reset()[0] for _ in range(n_frames)])


def fit(
    network: PowerNetwork,
    frames: ee_gym.Problem,
    loss: Callable[[Tensor, np.ndarray], Tensor],
    learning_rate: float,
    seed: int,
    steps: int,
) -> PowerNetwork:
    """Minimize `loss`, which takes the network's powers for a batch of frames, and the batch's indices."""
    features, rng = features_of(frames), np.random.default_rng(seed)
    optimizer = torch.optim.Adam(network.parameters(), learning_rate)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = rng.integers(len(features), size=BATCH_FRAMES)
        optimizer.zero_grad()
        loss(network(features[batch]), batch).backward()
        optimizer.step()
        decay.step()
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", default="EEClusterDense-v0", help="an id with full buffers")
    parser.add_argument("--steps", type=int, default=STEPS, help="updates of each network")
    parser.add_argument("--drops", type=int, default=1000, help="unseen drops to compare on")
    parser.add_argument("--seed", type=int, default=0, help="for training")
    arguments = parser.parse_args()

    env = gym.make(arguments.env, episode_frames=1)
    policies = {
        "imitation": imitate(env, arguments.seed, arguments.steps).act,
        "gradient ascent": ascend(env, arguments.seed, arguments.steps).act,
        "untrained": PowerNetwork(env, arguments.seed).act,
        "reinforce": "pretrained:reinforce",
    }
    print(ee_agents.compare(env, policies, drops=arguments.drops, frames=1))


if __name__ == "__main__":
    main()
