"""Users' own policies, played behind the wrappers that they were trained behind."""
