# Only Cython can call this module: see _tasks.pxd.
