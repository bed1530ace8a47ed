"""Several links at once, beside other programs that bond them."""
