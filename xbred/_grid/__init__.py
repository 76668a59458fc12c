"""Where the values of a state lie, and how large their cells are.

`Description` is what a verb knows about its input, and `Grid` answers its questions about
positions, areas and layers. Many answers are a `Fact`: a value with the evidence for it, which the
report shows. An argument ``purpose`` names what needs the answer, as in "Area weighting", and
begins the error message if there is none.
"""
