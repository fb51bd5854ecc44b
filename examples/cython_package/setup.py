from Cython.Build import cythonize
from setuptools import setup

import fastblp as fb

setup(ext_modules=cythonize("lerner.pyx", include_path=[fb.get_include()], build_dir="build"))
