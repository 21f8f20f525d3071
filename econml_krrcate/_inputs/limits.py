"""Stated limits on the input; docs/data.md lists them."""

MAX_ARMS = 20
MAX_LEVELS = 1000
MAX_ENCODED_COLUMNS = 5000
MIN_ROWS_PER_ARM = 6
MIN_CLUSTERS_PER_ARM = 3
FEW_CLUSTERS = 15  # with fewer, a cluster-robust error or test is no guide
MOST_INDICATORS = 50  # past this, a column for each level would dominate the cost of a fit
