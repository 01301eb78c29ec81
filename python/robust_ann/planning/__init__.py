"""Internal: pure functions that turn sizes, distances and limits into plans and certificates."""

__all__: list[str] = []
