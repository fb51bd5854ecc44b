# Only Cython can call this module: see _inversion.pxd.
