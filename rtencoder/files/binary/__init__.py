"""Formats that store numbers as such. Each gives the blocks of `blocks.py`."""
