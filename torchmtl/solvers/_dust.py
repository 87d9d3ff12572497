"""The driver's names, until it calls the new ones."""

from torchmtl.solvers._objective import DataTerm, Iterate

without_dust = DataTerm.under


def warn_about_dust(term: DataTerm, result: Iterate) -> None:
    return None
