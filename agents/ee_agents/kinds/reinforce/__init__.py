"""What makes a run of `reference/reinforce.py`: its network as plain arrays, and its updates in rounds."""
