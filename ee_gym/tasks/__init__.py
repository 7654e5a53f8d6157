"""What is asked of the agent. A task owns its part of the observation, its reward and its info."""
