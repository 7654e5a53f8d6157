"""Users' own policies, played behind copies of their wrappers, and users' own measures."""
