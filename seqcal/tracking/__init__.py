"""What one window hands on to the next."""
