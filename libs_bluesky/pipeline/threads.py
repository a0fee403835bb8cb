"""How many frames are solved at once."""

from ..numerics.threads import CORES

# More would mostly wait for the interpreter, and each takes memory.
SOLVING_THREADS = min(2, CORES)
