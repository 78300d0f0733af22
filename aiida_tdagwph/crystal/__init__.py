"""The crystal: a Material in the Wannier basis, and the System it gives on a k grid."""
