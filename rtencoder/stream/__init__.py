"""The wire protocol, the server and the client."""
