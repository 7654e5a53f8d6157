"""When a station should wake, and the bounds on the cost of traffic that follow from it."""
