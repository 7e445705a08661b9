"""These names have moved to `cells`. This module goes once nothing imports it."""

from oprisk_lib.data.cells import Group, UnitOverride, UnitSettings, merge_sparse, sort_cells

__all__ = ["Group", "UnitOverride", "UnitSettings", "merge_sparse", "sort_cells"]
