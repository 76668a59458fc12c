"""Dates, durations and calendars, and the time at which each value is valid."""
