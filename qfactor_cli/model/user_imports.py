"""Running a user's file with the modules of its own folder, which nothing else gets to see."""

import pkgutil
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

# A physicist's signal.py must not take the place of the one that libraries import.
_NEVER_REPLACED = sys.stdlib_module_names | {"__main__", __name__.partition(".")[0]}

# sys.modules, sys.path and sys.stdout belong to all threads.
_lock = threading.RLock()


class UserImports:
    """The helper modules and import path of one file of the user's, in force inside a `with` block.

    Each instance imports them anew, so a notebook sees edits. What the block prints goes to stderr,
    as stdout may carry data. A block takes about two microseconds, and blocks do not nest.
    """

    def __init__(self, file: Path) -> None:
        self.folder = file.absolute().parent
        # Python remembers a folder's listing, which may lack a helper that was just written.
        sys.path_importer_cache.pop(str(self.folder), None)
        found = {module.name for module in pkgutil.iter_modules([str(self.folder)])}
        self._names = found - _NEVER_REPLACED - {file.stem}
        self._path = [*sys.path, str(self.folder)]
        self._modules: dict[str, ModuleType] = {}

    def files(self) -> list[Path]:
        """The files in the folder that have been imported so far."""
        modules = list((sys.modules | self._modules).items())
        files = (_file(module) for name, module in modules if self._holds(name, module))
        return [file for file in files if file is not None]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Python asks this before it searches sys.path."""
        return PathFinder.find_spec(name, [str(self.folder)]) if name in self._names else None

    def __enter__(self) -> None:
        _lock.acquire()
        self._outside = sys.path, sys.stdout, sys.dont_write_bytecode
        self._hidden = self._take_namesakes()
        sys.modules.update(self._modules)
        self._known = len(sys.modules)
        sys.path, sys.stdout = self._path, sys.stderr
        sys.meta_path.insert(0, self)
        # Bytecode can pass for current after an edit within the same second.
        sys.dont_write_bytecode = True

    def __exit__(self, *_: object) -> None:
        try:
            self._path = sys.path
            sys.meta_path.remove(self)
            sys.path, sys.stdout, sys.dont_write_bytecode = self._outside
            if len(sys.modules) != self._known:
                self._keep_new_modules()
            for name in self._modules:
                sys.modules.pop(name, None)
            sys.modules.update(self._hidden)
        finally:
            _lock.release()

    def _take_namesakes(self) -> dict[str, ModuleType]:
        """Remove what the rest of the program has imported from elsewhere under a helper's name."""
        taken: dict[str, ModuleType] = {}
        for name in sys.modules.keys() & self._names:
            if not self._holds(name, sys.modules[name]):
                is_package = hasattr(sys.modules[name], "__path__")
                inner = [n for n in list(sys.modules) if is_package and n.startswith(f"{name}.")]
                taken |= {each: sys.modules.pop(each) for each in (name, *inner)}
        return taken

    def _keep_new_modules(self) -> None:
        # A dict keeps its keys in the order in which they came.
        for name, module in list(sys.modules.items())[self._known :]:
            if self._holds(name, module):
                self._modules[name] = module

    def _holds(self, name: str, module: ModuleType) -> bool:
        """Whether the module was found in the folder, not just somewhere below it."""
        package = name.partition(".")[0]
        if package in _NEVER_REPLACED:
            return False
        if (file := _file(module)) is None:
            # A folder without __init__.py, or a module that is built in.
            is_folder = "__path__" in getattr(module, "__dict__", {})
            return is_folder and (self.folder / package).is_dir()
        is_single = file.parent == self.folder and file.name.partition(".")[0] == package
        return is_single or file.is_relative_to(self.folder / package)


def _file(module: ModuleType) -> Path | None:
    # Asking a lazy module for an attribute would load it.
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file) if file else None
