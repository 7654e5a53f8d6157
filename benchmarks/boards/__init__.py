"""The sections of the leaderboard, by task."""
