"""What every other folder leans on: checks, limits, settings, seeds, files and compilation."""
