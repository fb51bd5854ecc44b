# Only Cython can call this module: see _fixed_point.pxd.
