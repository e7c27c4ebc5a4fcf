"""Compilation, caches, devices, threads and forks. XLA options and the unstable names of JAX appear only here."""
