"""The client's end of the protocol, and the parts of `transmit` and `receive` that use it."""
