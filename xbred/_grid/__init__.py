"""Where values lie and how much each stands for, and the description of a whole input."""
