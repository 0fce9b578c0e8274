"""The heat balance of a building over a whole log, and the figures that follow from it."""
