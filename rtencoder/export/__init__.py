"""A partition as C, for a processor with no Python."""
