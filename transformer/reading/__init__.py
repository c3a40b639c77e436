"""Read model files and live functions."""
