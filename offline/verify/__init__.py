"""The paper's tests of a partition, on trajectories that it has not seen."""
