"""With this folder on PYTHONPATH, every Python process, a worker or the command too, gets the emulated devices."""

import cupy_emulator  # noqa: F401
