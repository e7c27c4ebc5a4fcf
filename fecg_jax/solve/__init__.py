"""The entry points that run methods: once, in sequence, over a grid, and over random trials."""
