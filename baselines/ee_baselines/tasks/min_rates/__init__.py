"""The baselines for minimum rates. Each sets prices on the users' bits, and a controller follows them."""
