"""Playing policies on the same unseen drops, and reporting their scores."""
