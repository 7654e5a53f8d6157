"""The task in which each user requires a minimum rate (QoS)."""
