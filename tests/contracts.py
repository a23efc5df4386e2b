"""A contract for import-linter: no package imports a file from inside another."""

from importlinter import Contract, ContractCheck, fields, output


class Interfaces(Contract):
    exempt = fields.ListField(subfield=fields.StringField())

    def check(self, graph, verbose):
        broken = [
            f"{importer} -> {imported}"
            for importer in sorted(graph.modules)
            if not importer.startswith(tuple(self.exempt))
            for imported in sorted(graph.find_modules_directly_imported_by(importer))
            if imported.count(".") > 1
            and imported.split(".")[1] not in ("_core", *importer.split(".")[1:2])
        ]
        return ContractCheck(kept=not broken, metadata={"broken": broken})

    def render_broken_contract(self, check):
        for line in check.metadata["broken"]:
            output.print_error(line)
