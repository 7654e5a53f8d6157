"""For minimum rates: PPO trains one network, shared by the users, that sets each user's price."""
