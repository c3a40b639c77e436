"""Private: the compiled backend. Importing any module here imports Numba."""
