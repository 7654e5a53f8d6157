"""Reference agents, each in one file on the public API, to run or to copy."""
