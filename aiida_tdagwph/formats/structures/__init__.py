"""The formats in which people keep structures. `formats.inputs.structure_file` tells which one a file has."""
