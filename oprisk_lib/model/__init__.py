"""A study's choices, its units, and the one way from their losses to capital."""
