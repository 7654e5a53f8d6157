"""The solvers that work on a rate table itself: they choose a user and a level for each slot."""
