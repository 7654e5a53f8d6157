"""Users' own channels: files, arrays and Python objects."""
