"""A folder for each kind of agent: what it sees, how it acts and how it learns."""
