"""The readers of users' files, format by format, which channels and tables of settings share."""
