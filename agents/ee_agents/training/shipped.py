"""Where the shipped weights are. The command line reads this without torch, which is slow to import."""

from pathlib import Path

SHIPPED = Path(__file__).parents[1] / "weights"
KINDS = ("ppo", "hybrid", "graph", "reinforce")
"""The algorithms whose records name `weights`, in the order in which a report lists them."""
