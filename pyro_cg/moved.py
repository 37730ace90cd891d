"""Earlier paths of modules, which released scripts import."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MESH = "boundary dolfinx_backend element embedded gmsh_mesher gridding pixel_mesher radial_mesher"
_MOVED = {f"pyro_cg.fine.{name}": f"pyro_cg.fine.mesh.{name}" for name in _MESH.split()}
_MOVED["pyro_cg.media.pores"] = "pyro_cg.pores.geometry"


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def keep_earlier_paths() -> None:
    """Make each earlier path give the very module that has taken its place."""
    sys.meta_path.append(_Redirect())
