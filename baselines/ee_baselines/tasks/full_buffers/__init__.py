"""The baselines for full buffers that are not methods of `solve`."""
