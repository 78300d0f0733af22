"""What both the settings and the engine must know: what each solver supports, and what it leaves out."""
