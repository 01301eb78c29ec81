"""Index files: replacing one safely, and what each format version holds."""
