"""Equations as data: a user's function is traced into a graph of operations, to be differentiated and compiled."""
