"""The packages of the `study` extra, loaded when they are first needed."""

import importlib
from typing import Any


def missing(package: str) -> ImportError:
    return ImportError(
        f"This part of jaxcg.study needs {package}, which is not installed. "
        "Install it with: pip install 'jaxcg[study]'"
    )


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(module.partition(".")[0]) from error
