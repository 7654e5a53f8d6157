"""The best allocation, and the proof that it is."""
