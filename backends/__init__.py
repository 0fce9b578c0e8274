"""The built-in samplers. A module that ends in `_kernel` holds its compiled loops."""
