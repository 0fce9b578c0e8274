"""The paper's method: a posterior for each moving window. Start with `engine`."""
