"""Numerical tools that know nothing of plasmas. The tomography and the line fits share them."""
