"""How each task is scored, by `scenario.task.name`."""

from ee_agents.comparison.by_task.full_buffers import FULL_BUFFERS
from ee_agents.comparison.by_task.min_rates import MIN_RATES
from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.by_task.traffic import TRAFFIC
from ee_agents.comparison.by_task.traffic_sleep import SLEEP

SCORINGS: dict[str, Scoring] = {
    "full_buffers": FULL_BUFFERS,
    "traffic": TRAFFIC,
    "sleep": SLEEP,
    "min_rates": MIN_RATES,
}
