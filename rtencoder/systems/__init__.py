"""Flows and their return maps."""
