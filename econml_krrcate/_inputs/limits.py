"""Stated limits on the input; docs/data.md lists them."""

MAX_ARMS = 20
MAX_LEVELS = 1000
MAX_ENCODED_COLUMNS = 5000
MIN_ROWS_PER_ARM = 6
MIN_CLUSTERS_PER_ARM = 3
