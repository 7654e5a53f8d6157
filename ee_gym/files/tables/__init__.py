"""Reading tables of numbers from text, for channels and for load profiles."""
