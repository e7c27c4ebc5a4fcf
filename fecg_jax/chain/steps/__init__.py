"""The steps of the chain, one to a file. `order` puts them together."""
