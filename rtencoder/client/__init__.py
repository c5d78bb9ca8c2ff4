"""A client's own end of the wire, and what `transmit` and `receive` do with it."""
