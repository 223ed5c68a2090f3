"""One module for each format. Each has `open_scenes(source, options) -> list[Scene]`."""
