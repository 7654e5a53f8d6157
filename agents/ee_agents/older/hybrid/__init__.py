"""A network that proposes powers, and the rate formula that picks among them."""
