"""Fitting equations to a recording, and judging the fit."""
