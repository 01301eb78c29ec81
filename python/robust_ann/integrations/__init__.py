"""`sklearn`, `dask`, `langchain` and `threatexchange`. Each needs its extra, so none loads here."""

__all__: list[str] = []
