"""Step 4: from named orbits to a sharp border, a few reference points, σⁿ and the grammar."""
