"""From the settings of a run to what a solver and the analysis take."""
