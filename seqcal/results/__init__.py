"""What estimation returns, and its form on disk."""
