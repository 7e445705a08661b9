"""Synthetic histories and banks whose true capital is known. They use nothing of the library."""
