"""The plot of a run's validation reward against its training frames."""

import numpy as np
from matplotlib.figure import Figure

from ee_agents.training.runs import Record
from ee_baselines.experiments.figures import BLACK, BLUE, axis_label, new_figure
from ee_gym.scenario import Scenario


def draw_learning_curve(record: Record, scenario: Scenario) -> Figure:
    figure, ((panel,),) = new_figure(1, 1, (6.4, 4.0))
    steps, rewards = np.array(record.curve).T
    panel.plot(steps / 1e3, rewards, color=BLUE, marker="o", markersize=3, label=record.algorithm)
    for (name, reward), linestyle in zip(record.baselines.items(), (":", "--", "-.", "-"), strict=False):
        panel.axhline(reward, color=BLACK, linestyle=linestyle, linewidth=1.2, label=name)
    label = "Reward per frame" if scenario.task.is_sequential else axis_label(scenario.objective)
    panel.set(xlabel="Training frames (thousands)", ylabel=label, title="Learning curve, on validation drops")
    panel.legend(loc="best")
    return figure
