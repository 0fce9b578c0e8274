"""Estimate a folder of buildings."""
