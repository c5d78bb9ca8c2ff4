"""The server's own end of the wire."""
