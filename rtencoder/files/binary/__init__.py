"""Readers of binary formats. Each returns a list of the blocks that `blocks.py` defines."""
