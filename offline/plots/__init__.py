"""Figures. Each function returns a Matplotlib figure, and needs no display."""
