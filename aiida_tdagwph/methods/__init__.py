"""What each solver supports and what it leaves out. Both the settings and the engine read this."""
