"""Where Cython finds the package's declarations."""

from pathlib import Path


def get_include() -> str:
    """The directory to put on Cython's ``include_path``, so that ``cimport fastblp.kernels.capi`` works.

    No C header or library is needed: the functions are looked up when the extension is imported.
    """
    return str(Path(__file__).resolve().parent.parent)
