# Only Cython can call this module: see _derivatives.pxd.
