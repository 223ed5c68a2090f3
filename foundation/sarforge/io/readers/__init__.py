"""File formats that any sensor may come in. Each has `open_scenes(source, options)`."""
