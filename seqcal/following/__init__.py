"""Ordinary rooms in `run`: the switching model of `fit`, run forward."""
