# Only Cython can call this module: see _pricing.pxd.
