"""Text tables, as people and devices save them."""
