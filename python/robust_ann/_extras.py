"""Optional dependencies."""

import importlib
from types import ModuleType

# Top-level module -> (the extra that brings it, what to give pip).
_EXTRAS = {
    "PIL": ("images", "pillow pdqhash"),
    "dask": ("dask", '"dask[array,distributed]"'),
    "distributed": ("dask", '"dask[array,distributed]"'),
    "h5py": ("hdf5", "h5py"),
    "langchain_core": ("langchain", "langchain-core"),
    "matplotlib": ("plot", "matplotlib"),
    "ml_dtypes": ("safetensors", "ml_dtypes"),
    "pdqhash": ("images", "pillow pdqhash"),
    "pyarrow": ("parquet", "pyarrow"),
    "safetensors": ("safetensors", "safetensors"),
    "sklearn": ("sklearn", "scikit-learn"),
    "threatexchange": ("threatexchange", "threatexchange"),
    "zstandard": ("zstd", "zstandard"),
}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an ImportError that says how to install it.

    `purpose` starts the message, as in `require("pyarrow.parquet", "Reading Parquet")`.
    """
    package = module.partition(".")[0]
    extra, requirement = _EXTRAS[package]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package} ({error}). Run `pip install {requirement}`, "
            f'or `pip install ".[{extra}]"` in a clone of robust_ann.',
            name=package,
        ) from error
