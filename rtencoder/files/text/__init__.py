"""Tables that are text, or are read as if they were."""
