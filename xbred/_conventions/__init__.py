"""Translate what a model family, or the user, means into plain CF."""
