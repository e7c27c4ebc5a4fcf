"""Compilation and its cache, devices, threads and forks. XLA options and JAX's unstable names appear only here."""

import time

IMPORTED_AT = time.time()
