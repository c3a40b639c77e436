"""Private: our own translation of rules and kernels to machine code, which needs no Numba."""
