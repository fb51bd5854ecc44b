# Only Cython can call this module: see _equilibrium.pxd.
