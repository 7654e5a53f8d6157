"""The figures of the paper's results section."""
