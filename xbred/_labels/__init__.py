"""Read an argument's labels once, and match one argument with another by them."""
