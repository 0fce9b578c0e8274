"""Jobs that are made of many runs: batches, comparisons and the paper's experiments."""
