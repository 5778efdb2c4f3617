"""The scope in which a case's expressions are translated."""

from parfem.case.load import Case
from parfem.language.scope import Scope
from parfem.mesh.mesh import Mesh
from parfem.parallel.errors import InputError

_GOVERNING = ("equation", "weak", "flux")


class CaseScope(Scope):
    """A case on a mesh. Its methods are collective."""

    def __init__(self, case: Case, mesh: Mesh) -> None:
        governing = [
            node
            for key, node in case.formulas.items()
            if key[0] in ("fields", "boundary") and key[-1] in _GOVERNING
        ]
        super().__init__(case.names, case.fields, governing, case.time is not None, mesh)
        self.case = case

    def definition_error(self, name: str, cause: Exception) -> InputError:
        return self.case.error(("define", name), cause)
