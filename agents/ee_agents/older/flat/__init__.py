"""Stable-Baselines3's algorithms, unchanged, on the whole observation and the whole action."""
