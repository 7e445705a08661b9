"""Sentences, tables and figures for the notebooks, and the documents made from them."""

from oprisk_lib.report.display import annex, say, show, show_findings
from oprisk_lib.report.table import Column, Table

__all__ = ["Column", "Table", "annex", "say", "show", "show_findings"]
