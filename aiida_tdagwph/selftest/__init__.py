"""What `tdagwph selftest` runs. The folders `exact` and `quantum` hold small systems with their exact answers."""
