"""The paper's task, in which every user always has data."""
