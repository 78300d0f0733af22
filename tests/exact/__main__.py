"""Make a test case with its exact answer, or solve an existing case again. Nothing is ever overwritten."""

import argparse
from pathlib import Path

from tests.exact.cases import write_answer, write_case
from tests.exact.fock_space import QUANTA


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def main(words=None):
    parser = argparse.ArgumentParser(prog="python -m tests.exact", description=__doc__)
    commands = parser.add_subparsers(required=True)

    new = commands.add_parser("new", help="make a case from a run file and a random System")
    new.set_defaults(action=write_case)
    new.add_argument("run_file", type=Path, help="copied into the case; its [phonons] choose classical or quantum")
    new.add_argument("folder", type=Path, help="the new case")
    new.add_argument("--seed", type=int, required=True, help="of the System and the amplitudes")
    new.add_argument("--grid", type=count, nargs=3, default=(3, 2, 1), metavar="N", help="default: 3 2 1")
    new.add_argument(
        "--bands", type=count, nargs=2, metavar=("CONDUCTION", "VALENCE"), help="default: 2 2, or 1 1 if quantum"
    )

    answer = commands.add_parser("answer", help="solve an existing case")
    answer.set_defaults(action=write_answer)
    answer.add_argument("folder", type=Path, help="the case")
    answer.add_argument("output", type=Path, help="a new file, like the case's expected.h5")

    for command in new, answer:
        command.add_argument("--quanta", type=count, default=QUANTA, help=f"for quantum phonons; default: {QUANTA}")

    arguments = vars(parser.parse_args(words))
    try:
        arguments.pop("action")(**arguments)
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
