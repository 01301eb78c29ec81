"""The state of an index and its upkeep: snapshots, merges, building, and the ledger."""
