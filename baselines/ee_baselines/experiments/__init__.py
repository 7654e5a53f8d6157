"""What long measurements share: chunks and workers, intervals, progress, provenance, figures."""
