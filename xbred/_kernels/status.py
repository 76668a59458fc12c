"""The codes that rescaling kernels return, which the caller turns into errors with labels."""

DONE = 0
ZERO_VECTOR = 1  # A vector has no size in the norm, so no factor brings it to delta.
DEPENDENT = 2  # The vectors are linearly dependent, and the scheme needs full rank.
