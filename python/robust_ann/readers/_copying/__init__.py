"""Copying a file without some of its rows, in constant memory. No kept row changes."""
