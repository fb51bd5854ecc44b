# Only Cython can call this module: see _matrices.pxd.
