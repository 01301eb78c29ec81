"""`integrations.sklearn` and `integrations.dask`. Each needs its extra, so neither loads here."""

__all__: list[str] = []
