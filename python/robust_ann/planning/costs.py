"""What the planner takes the machine's steps to cost, in nanoseconds on one core with AVX-512.

`benches/test_planner.py` checks that with them the planner picks the faster route. Only their
ratios matter, and only to speed. SIMD steps are multiplied by `Profile.slowdown` on other CPUs.
"""

__all__: list[str] = []

# Memory.

#: A byte that is read in order.
STREAMED_BYTE = 0.13
#: A prefetched jump into an array of `UNCACHED_BYTES` or more. In a smaller array it costs less, by
#: the ratio of the sizes to the power `MISS_EXPONENT`, down to `CACHED_MISS_SHARE` of this.
CACHE_MISS = 40.0
UNCACHED_BYTES, MISS_EXPONENT, CACHED_MISS_SHARE = 3e7, 0.4, 0.15

# Arithmetic: one term of a product in float64, in float32, and in 16-bit integers (SIMD).

MULTIPLY_ADD = 0.08
SINGLE_MULTIPLY_ADD = 0.04
WORD_MULTIPLY_ADD = 0.02

# Codes and sets.

#: A byte of a code in a plain scan, times the root of the slowdown.
COUNTED_BYTE = 0.035
#: A block of bit planes, and each plane that is added to it (SIMD). Comparing the counts costs as
#: much as so many planes.
PLANE_BLOCK, PLANE, COMPARING_PLANES = 25, 1.1, 8
#: Listing one of a query's ones.
QUERY_ITEM = 3

# Vectors.

TREE_NODE = 50
#: What a query of an inverted file costs whatever it finds.
IVF_QUERY = 1000
#: Four axes of a block of rows, and of a block of centroids with their ranking (both SIMD).
BLOCK_GROUP, CENTROID_GROUP = 0.9, 1.35

# Hash tables.

#: One symbol of a key, beside any projection. A MinHash symbol adds this for each item (SIMD).
SYMBOL, MINHASH_ITEM = 1.5, 0.45
#: Working out a probe's slot.
PROBE = 3
#: The cache misses of a probe, and those that are added if its bucket is not empty.
PROBE_MISSES, BUCKET_MISSES = 0.6, 1.6
#: An entry of a bucket, beside fetching its row; and one whose stored prefix is tested first.
ENTRY, PREFIXED_ENTRY = 3, 0.3
#: Making a query's chain for a table, and reading and testing an entry's.
CHAIN, CHAINED_ENTRY = 40, 0.45
