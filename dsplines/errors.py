"""The errors that dsplines raises on purpose."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad data or options. The message names the cause and the way out.

    Examples
    --------
    >>> issubclass(InputError, ValueError)
    True
    """


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install the extra that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. "
            f'In the dsplines checkout, run: pip install ".[{extra}]"'
        ) from error
