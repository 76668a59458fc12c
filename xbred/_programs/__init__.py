"""Run a model that is a program, from one file to another.

`command` reads the user's command line, and `timeline` gives it its times. A `run` is a folder, in
which the `supervisor` watches the program. `runs` makes several side by side, and finds those that
are finished already.
"""
