"""Users' channel files, format by format."""
