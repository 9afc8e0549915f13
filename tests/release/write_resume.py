"""Write the interrupted runs that the tests keep. Only a release can run it: see README.md."""

import os
from unittest.mock import patch

from click.testing import CliRunner
from interface import KEPT

import jaxtrack as jt
from jaxtrack.cli import main

HITS = ["run1.parquet", "run2.parquet", "run3.parquet"]
MODIFIED = 1_700_000_000  # Git keeps no times, so the tests give the hits this one again.


def interrupt(*options: str) -> None:
    """Fit two of the three files, and meet the third with Ctrl-C."""
    from jaxtrack.jobs import work

    fit_columns, calls = work.fit_columns, []

    def fit(*arguments: object) -> object:
        calls.append(arguments)
        if len(calls) == len(HITS):
            raise KeyboardInterrupt
        return fit_columns(*arguments)

    with patch.object(work, "fit_columns", fit):
        words = ["fit", *HITS, "--detector", "silicon", "--model", "paper", *options]
        assert CliRunner().invoke(main, words).exit_code == 130


if __name__ == "__main__":
    folder = KEPT[jt.__version__] / "resume"
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    for seed, name in enumerate(HITS):
        command = "simulate --detector silicon --model paper --momentum 50 --tracks 4"
        main([*command.split(), "--seed", str(seed), "-o", name], standalone_mode=False)
        os.utime(name, (MODIFIED, MODIFIED))
    interrupt("-o", "fits.csv")
    if jt.__version__ == "0.1.0":
        interrupt("-o", "measured.csv", "--sigma", "fit")
