"""One reader for each format. Tables go on to `_records.py`, and arrays to `_arrays.py`."""
