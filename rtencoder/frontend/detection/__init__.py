"""The front end of a partition that was built from equations: a sequence detector for one noisy signal."""
