"""The doors to other libraries: SciPy, Pymanopt's Product, joblib and Matplotlib."""
