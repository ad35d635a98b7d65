"""One table of real data: the selected sets, the effects, and how far to trust them."""
