"""Solvers and controllers in the form of agents."""
