"""Checking a finished run, and comparing two."""
