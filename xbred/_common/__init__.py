"""Errors, checks of plain arguments, and progress."""
