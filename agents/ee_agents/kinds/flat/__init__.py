"""Stock algorithms on the whole observation and the whole action."""
