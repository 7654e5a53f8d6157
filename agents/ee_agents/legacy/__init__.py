"""Agents and learners that `train` no longer starts. Runs of earlier releases load and resume with them."""
