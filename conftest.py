import os

# PyLops fails to import beside a CuPy that has no cuBLAS.
os.environ.setdefault("CUPY_PYLOPS", "0")
os.environ.setdefault("CUPY_PYPROXIMAL", "0")
