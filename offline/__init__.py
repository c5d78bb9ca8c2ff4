"""What makes and checks a partition."""
