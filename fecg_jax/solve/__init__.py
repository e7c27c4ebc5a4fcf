"""The entry points that run methods: once, in sequence, and over delays and starts."""
