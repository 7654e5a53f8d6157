"""The batch of clusters of which every env is a face."""
