"""The lower bounds on the cost of traffic."""
