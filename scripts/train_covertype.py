"""Bayesian logistic regression on Covertype: `bayes-svgd train --preset covertype` as a script.

python scripts/train_covertype.py --data data/covtype.data.gz --out runs/gb
torchrun --nproc-per-node 2 scripts/train_covertype.py --data data/covtype.data.gz --out runs/two
"""

import sys

from bayes_svgd.cli import report_errors


def main() -> None:
    from bayes_svgd.cli import train  # here, so that Ctrl-C during the import ends without a traceback

    train.main(sys.argv[1:], preset="covertype", prog=f"python {sys.argv[0]}")


if __name__ == "__main__":
    sys.exit(report_errors(main))
