"""The compiled loops that evaluate kernels."""
