"""The columns, phrases and parts of plots that several chapters use."""

UNNAMED_INDEX = (None,)  # The key, in a table's `columns`, of an index that has no name.
