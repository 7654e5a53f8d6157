"""What the kinds of agent are built from: networks, the learner's interface, vector envs."""
