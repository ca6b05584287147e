"""The paths by which pickles name our classes.

A pickle names a public class by its public path. The private classes inside public objects are
named as members of this module, so any file may move without a migration.

Releases up to 0.1.0 named the defining module instead. `OldModules` lets those pickles open.
"""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from implicit_manifolds.common.naming import lazy_members

_PRIVATE_CLASSES = {
    "interfaces.multistart": "Failure Minima",
    "interfaces.scipy_run": "MinimizeResult",
    "linalg.dense_factors": "GramFactorization SvdFactorization",
    "linalg.diagonal_factors": "DiagonalFactorization",
    "linalg.factorization": "NoRows",
    "linalg.inverse": "KktInverse",
    "linalg.iterative_factors": "IterativeFactorization",
    "linalg.jacobian": "DenseJacobian SparseJacobian",
    "linalg.kkt": "Blocks",
    "manifold.blocks": "BlockFactorization _BlockJacobian",
    "manifold.implicit": "_ListOfOne",
    "problem.form": "Arrays",
    "recorder.operators": "TraceableOperator",
    "sensitivities.answer": "Covariance",
    "solver.steps.warm_state": "WarmState",
    "solver.termination": "StoppingRules",
}
__getattr__ = lazy_members(__name__, _PRIVATE_CLASSES)

# For each module that is gone, the names that pickles hold. A package holds none.
_OLD_MODULES = {
    "api": "",
    "api.layers": "jax_layer torch_layer",
    "api.lfpsqp": "LFPSQP",
    "api.lfpsqp_result": "LFPSQPResult",
    "api.multistart": "Failure Minima multistart",
    "api.plots": "plot_convergence plot_path",
    "api.scipy_minimize": "lfpsqp minimize",
    "api.scipy_run": "MinimizeResult",
    "api.sensitivity": "sensitivity",
    "checks": "",
    "checks.derivatives": "check_derivatives",
    "checks.manifold": "check_manifold",
    "checks.report": "Report",
    "constraints": "",
    "constraints.multipliers": "Multipliers",
    "derivatives.operators": "TraceableOperator traceable",
    "geometry.dense": "GramFactorization SvdFactorization",
    "geometry.factorization": "Factorization ScaledJacobian",
    "geometry.frame": "Frame",
    "interop": "",
    "interop.multistart": "Failure Minima multistart",
    "interop.plots": "plot_convergence plot_path",
    "interop.scipy_minimize": "lfpsqp minimize",
    "interop.scipy_run": "MinimizeResult",
    "linalg.dense_gram": "Factorization GramFactorization NoRows ScaledJacobian SvdFactorization",
    "linalg.gram": "",
    "linalg.gram.interface": "Factorization ScaledJacobian",
    "linalg.gram.iterative": "IterativeFactorization",
    "linalg.gram.svd": "GramFactorization SvdFactorization",
    "linalg.iterative_gram": "IterativeFactorization",
    "optimizer": "",
    "optimizer.answer": "Covariance",
    "optimizer.directions": "Direction GradientDirection NewtonDirection Step",
    "optimizer.implicit": "",
    "optimizer.implicit.warm_start": "WarmState",
    "optimizer.lfpsqp": "LFPSQP",
    "optimizer.line_searches": "Arc ArmijoSearch GoldenSectionSearch LineSearch",
    "optimizer.model": "Model Step",
    "optimizer.outcome": "",
    "optimizer.outcome.iterates": "Iterate",
    "optimizer.outcome.result": "LFPSQPResult",
    "optimizer.outcome.status": "Status",
    "optimizer.report": "Iterate",
    "optimizer.result": "LFPSQPResult",
    "optimizer.status": "Iterate Status",
    "optimizer.stopping": "StoppingRules",
    "optimizer.termination": "StoppingRules",
    "optimizer.warm": "",
    "optimizer.warm.legacy": "Legacy",
    "parametric": "",
    "parametric.layers": "jax_layer torch_layer",
    "parametric.sensitivity": "sensitivity",
    "recording": "",
    "recording.operators": "TraceableOperator traceable",
    "steps": "",
    "steps.curves": "Model",
    "steps.directions": "Direction GradientDirection NewtonDirection",
    "steps.line_searches": "Arc ArmijoSearch GoldenSectionSearch LineSearch",
    "steps.model": "Step",
    "steps.warm_state": "WarmState",
    "structured": "",
    "structured.affine": "AffineManifold",
    "structured.blocks": "BlockFactorization BlockManifold _BlockJacobian",
    "variables": "",
    "variables.packed": "Arrays",
}
_NEW_NAMES = {"Legacy": "WarmState"}


class OldModules:
    """An import hook that builds one of the modules above when a pickle asks for it."""

    def find_spec(self, fullname: str, *_: Any) -> ModuleSpec | None:
        package, _dot, module = fullname.partition(".")
        if package != __package__ or module not in _OLD_MODULES:
            return None
        return ModuleSpec(fullname, self, is_package=not _OLD_MODULES[module])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Return None, so that Python creates an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Give the module the names that it had, bound to their present definitions."""
        for name in _OLD_MODULES[module.__name__.partition(".")[2]].split():
            setattr(module, name, _by_public_path(_NEW_NAMES.get(name, name)))


def _by_public_path(name: str) -> Any:
    """Return a definition from the package, `extend` or `stored`, whichever has it first."""
    modules = (importlib.import_module(path, __package__) for path in (".", ".extend", ".stored"))
    return next(getattr(module, name) for module in modules if hasattr(module, name))
