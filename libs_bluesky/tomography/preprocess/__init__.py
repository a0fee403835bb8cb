"""From a caller's frame to folded samples with their noise. `prepare.prepare` lists the steps."""
