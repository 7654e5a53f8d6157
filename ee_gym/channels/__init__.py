"""Where gains come from, and how they are reported."""
