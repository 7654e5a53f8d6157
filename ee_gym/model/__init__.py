"""The paper's equations: the cluster, a frame's problem, its metrics, and their compiled copies."""
