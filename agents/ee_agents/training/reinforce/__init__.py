"""What makes runs of the files in `reference/`: their networks as arrays, and their updates in rounds."""
