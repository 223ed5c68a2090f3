"""From a shard set to training batches, in an order planned from the manifest and a seed."""
