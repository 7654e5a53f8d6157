"""The channel of 3GPP TR 38.901 v16.1 for links with one antenna, so without arrays or angular spreads."""
