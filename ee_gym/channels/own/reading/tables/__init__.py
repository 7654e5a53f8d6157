"""Tables of numbers in text, whatever the numbers mean."""
