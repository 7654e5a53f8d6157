"""When a station should wake, and the bound on the cost of traffic that follows from it."""
