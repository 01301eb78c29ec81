"""Checking what users give: rows in every form, and all other arguments."""
