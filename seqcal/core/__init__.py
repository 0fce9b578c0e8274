"""The abstractions that every part is written against. None of them knows of buildings."""
