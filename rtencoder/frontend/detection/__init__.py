"""The front end of a partition built from equations: a sequence detector on one noisy signal."""
