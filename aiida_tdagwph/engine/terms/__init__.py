"""The terms of the paper's equation of motion, one in each module."""
