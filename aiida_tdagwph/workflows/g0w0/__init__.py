"""G0W0 by one code, and the settings that the codes share."""
