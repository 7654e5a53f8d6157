"""Utilities for all other folders: checks, limits, settings, seeds, files and compilation."""
