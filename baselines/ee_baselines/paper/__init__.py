"""The local methods: the paper's Algorithms 1 to 6, compiled and in CVXPY, and WMMSE."""
