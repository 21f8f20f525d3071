"""All that "auto" decides. It hands kernels and penalties to the method."""
