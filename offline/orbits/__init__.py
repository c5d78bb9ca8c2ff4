"""Step 2: the attractor's periodic orbits."""
