"""The encoder's kernels, which turn section points into symbols. They do no I/O."""
