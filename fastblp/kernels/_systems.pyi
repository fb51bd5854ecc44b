# Only Cython can call this module: see _systems.pxd.
