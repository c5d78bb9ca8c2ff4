"""Sending symbols, and messages, through a chaotic oscillator."""
