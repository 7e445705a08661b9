"""What keeps the notebooks and programs of earlier releases working. New code has no use for it."""
