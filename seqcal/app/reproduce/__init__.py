"""The paper's experiments, behind `seqcal reproduce`."""
