"""The Ray cluster that tests share."""
