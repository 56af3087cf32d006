"""The `bayes-svgd` command."""

from bayes_svgd.cli.command import main
from bayes_svgd.cli.errors import report_errors

__all__ = ["main", "report_errors"]
