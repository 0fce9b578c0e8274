"""Fit the rooms of a spreadsheet, and rank them."""
