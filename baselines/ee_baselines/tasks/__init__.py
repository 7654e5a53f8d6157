"""A folder for each task, with the baselines and the bound that only that task has."""
