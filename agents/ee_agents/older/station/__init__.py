"""For traffic: one network shared by the stations, trained by PPO."""
