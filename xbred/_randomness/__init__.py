"""Random numbers that follow the labels, whatever the threads and chunks."""
