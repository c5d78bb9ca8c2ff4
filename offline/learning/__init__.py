"""Learning a vector field, or a correction to one, from a recording."""
