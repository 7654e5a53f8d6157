"""For minimum rates: one network, shared by the users, that prices their bits. PPO trains it."""
