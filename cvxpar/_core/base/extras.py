"""Optional dependencies, imported on use."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install cvxpar[{extra}]: "
            f'run pip install ".[{extra}]" in a clone of cvxpar.'
        ) from error
