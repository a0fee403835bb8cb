"""One module for each format. Its ``read(file, hints, closing)`` returns a ``Recording``."""
