"""A contract for import-linter: from outside a package, only its `__init__.py` is imported."""

from importlinter import Contract, ContractCheck, output


class Faces(Contract):
    def check(self, graph, verbose):
        inside = [
            f"{importer} -> {imported}"
            for importer in sorted(graph.modules)
            for imported in sorted(graph.find_modules_directly_imported_by(importer))
            if not f"{importer}.".startswith(f"{imported.rpartition('.')[0] or imported}.")
        ]
        return ContractCheck(kept=not inside, metadata={"imports": inside})

    def render_broken_contract(self, check):
        for line in check.metadata["imports"]:
            output.print_error(line)
