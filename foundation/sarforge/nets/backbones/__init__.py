"""Networks that turn an image into feature maps and an embedding."""
