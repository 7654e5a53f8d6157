"""Training in rounds, and runs on disk."""
