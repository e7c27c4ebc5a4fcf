"""The host side of the chain: cut a recording into segments, run them, stitch the results and summarise them."""
