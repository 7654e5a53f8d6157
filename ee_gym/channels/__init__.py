"""The sources of channel gains, and the channel reports (CSI)."""
