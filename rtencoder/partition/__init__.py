"""The value that the offline stage hands over, and its file format."""
