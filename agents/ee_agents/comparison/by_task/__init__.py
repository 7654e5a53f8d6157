"""What a report measures, scores and shows for each task."""
