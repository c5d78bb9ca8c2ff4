"""Step 2: its periodic orbits."""
