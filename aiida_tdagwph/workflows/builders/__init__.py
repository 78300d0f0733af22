"""From a protocol to the inputs of a work chain, and what those will cost."""
