"""Step 1: a long sample of the attractor."""
