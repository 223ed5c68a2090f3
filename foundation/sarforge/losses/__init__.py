"""Loss terms that can be used on their own."""
