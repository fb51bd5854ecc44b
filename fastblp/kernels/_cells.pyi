# Only Cython can call this module: see _cells.pxd.
