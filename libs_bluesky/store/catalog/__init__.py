"""Shows stored runs in Tiled, in the layout that databroker reads: embedded in the folder, or on a server."""
