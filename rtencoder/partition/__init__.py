"""The partition, which the offline stage hands to the real-time code, and its file format."""
