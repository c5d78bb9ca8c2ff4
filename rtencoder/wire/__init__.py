"""What a server and its clients share: messages, endpoints and keys."""
