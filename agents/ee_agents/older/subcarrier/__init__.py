"""One network shared by all subcarriers, trained by PPO."""
