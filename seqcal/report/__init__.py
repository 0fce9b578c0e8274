"""A result in words: the terminal summary, the notebook view and report.html."""
