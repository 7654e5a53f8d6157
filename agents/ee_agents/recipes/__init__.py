"""`sb3_recipe`: the envs, policies and hyperparameters with which Stable-Baselines3 learns each task."""
