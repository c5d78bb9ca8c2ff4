"""Writing samples and results."""
