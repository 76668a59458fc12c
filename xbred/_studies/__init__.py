"""The demo, the paper and the leaderboard: fixed uses of the experiments, with reports."""
