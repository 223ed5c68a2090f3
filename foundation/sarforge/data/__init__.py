"""The road from a reader's pixels to a network's input, and the shards that store them."""
