"""Internal: pure functions that choose an `Index`'s screen and tables from a sample of its rows.

The paper's algorithms have their own planner, which borrows `collisions`, `layout` and
`certificate` from here.
"""

__all__: list[str] = []
