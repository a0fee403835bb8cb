"""One module per command, each with a function ``command``. Heavy imports belong inside that function."""
