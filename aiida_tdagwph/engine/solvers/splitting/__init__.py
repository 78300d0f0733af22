"""What `weak_pump` and `full` share: steps that alternate between the static part and the phonons."""
