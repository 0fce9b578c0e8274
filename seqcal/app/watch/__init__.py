"""`seqcal watch`: a run on a live feed, as a service."""
