"""The files in `reference/` as runs: their networks as arrays, their updates, and a compiled forward pass."""
