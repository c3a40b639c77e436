"""Run generated code in this process."""
