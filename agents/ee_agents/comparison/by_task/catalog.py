"""The table of how each task is scored."""

from ee_agents.comparison.by_task.full_buffers import FULL_BUFFERS
from ee_agents.comparison.by_task.min_rates import MIN_RATES
from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.by_task.traffic import TRAFFIC
from ee_gym.tasks.full_buffers.task import FullBuffers
from ee_gym.tasks.min_rates.task import MinRates
from ee_gym.tasks.task import Task
from ee_gym.tasks.traffic.task import Traffic

SCORINGS: dict[type[Task], Scoring] = {FullBuffers: FULL_BUFFERS, Traffic: TRAFFIC, MinRates: MIN_RATES}
