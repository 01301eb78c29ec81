"""What one cell of a table can spell: numbers, ids, hashes, sets and sparse vectors."""
