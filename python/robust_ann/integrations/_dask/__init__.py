"""The parts of `ShardedIndex`."""
