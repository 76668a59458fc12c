"""What xbred finds in some data, why, and what is missing: for people to read."""
