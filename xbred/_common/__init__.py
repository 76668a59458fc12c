"""What all layers share: errors, argument checks, memory, progress and the user's functions."""
