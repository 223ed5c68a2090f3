"""Networks that predict a class or a height for each pixel."""
