"""The two imports of the small hBN run, as typed in its folder."""

MATERIAL = ["import", "berkeleygw", "--sigma=sigma", "--epsilon=epsilon", "--material=material.h5", "--epw=epw"]
CHECKS = ["--absorption=absorption_0", "--absorption=absorption_1"]
SYSTEM = [*MATERIAL, *(f"kernel_{q}" for q in range(9)), *CHECKS, "--valence=1"]


def refusal(tdagwph, folder, *arguments):
    """The message of a command that fails, and leaves an earlier output alone."""
    (folder / "output.h5").write_text("earlier")
    outcome = tdagwph(*arguments, "-o", "output.h5")
    assert outcome.exit_code == 2, outcome.output
    assert (folder / "output.h5").read_text() == "earlier"
    return outcome.stderr
