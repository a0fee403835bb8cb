"""One event to one result: dark, flat field, reconstruction and diagnostics."""
