"""Private: the AMPL formats. Problems are read from .nl, and answers written to .sol."""
