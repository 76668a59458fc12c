"""Turn a NumPy function into machine code: trace it, differentiate it, group it into loops."""
