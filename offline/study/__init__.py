"""Numbers for a researcher: complete lists of orbits, cycle expansions, sweeps, and a link's error rates."""
