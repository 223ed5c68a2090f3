"""The shard format: WebDataset tar files and the manifest that lists them."""
