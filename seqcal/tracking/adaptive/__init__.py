"""Adaptive tracking: jumps inside a window, and a memory of what is slow."""
