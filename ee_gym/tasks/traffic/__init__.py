"""The task with packet arrivals, queues and sleeping stations."""
