"""The accuracy of `analyze`. Each table gives the records that no tuning or training saw, beside all of them."""
