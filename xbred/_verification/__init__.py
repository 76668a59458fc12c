"""Scores of ensemble forecasts.

xskillscore and properscoring do the scoring, on arrays that are already lined up and free of
labels. Reach them through `libraries`, never by an import statement.
"""
