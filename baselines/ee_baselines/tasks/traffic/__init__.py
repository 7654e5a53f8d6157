"""The baselines for traffic, and the power control that they share."""
