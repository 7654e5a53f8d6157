"""One network for clusters of every size, which passes messages along the interference."""
