"""The batched simulation on which every env is built."""
