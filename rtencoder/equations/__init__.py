"""Equations as data: a user's function is traced into a graph of operations, from which all else is made."""
