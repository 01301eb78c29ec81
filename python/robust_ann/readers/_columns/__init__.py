"""Choosing the columns of a table, for every format. `layout.py` is the way in."""
