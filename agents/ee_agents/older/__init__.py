"""The agents that the manual no longer recommends. They stay as released, and get no more work."""
