"""CSV and its relatives. `table.py` is the way in."""
