"""The doors to other libraries: SciPy, joblib and Matplotlib."""
