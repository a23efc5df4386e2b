"""Generated modules and their machine code, kept on disk between processes.

Source is filed under what it was generated from, which spares a warm start the import of SymPy.
Machine code is filed under the hash of its source and processor. An entry is built aside, moved
into place whole and checksummed, so that rivals and damage cost a rebuild and nothing more.
"""

import contextlib
import functools
import hashlib
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from fitpop._core.files import cache_folder, write_atomically
from fitpop._core.progress import stage

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from fitpop\.([\w.]+) import \(?\s*(\w+)", re.MULTILINE)
_loaded: dict[tuple[object, ...], ModuleType] = {}
_lock = threading.RLock()


def generated(key: tuple[object, ...], generate: Callable[[], str]) -> ModuleType:
    """The compiled module whose source `generate` returns. `key` holds all that it depends on."""
    if key not in _loaded:
        with _lock:
            if key not in _loaded:
                _loaded[key] = _compiled(_source(key, generate))
    return _loaded[key]


@functools.cache
def driver(name: str, *without: str) -> ModuleType:
    """The compiled form of a module, named from the package's root.

    `without` names constants of the module to make false. What they guard is then not compiled.
    """
    source = (_PACKAGE / f"{name.replace('.', '/')}.py").read_text("utf-8")
    for constant in without:
        source = source.replace(f"\n{constant} = True\n", f"\n{constant} = False\n")
    with _lock:
        return _compiled(source)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:32]


@functools.cache
def _generator_digest() -> bytes:
    files = sorted([*_PACKAGE.glob("compiler/*.py"), *_PACKAGE.glob("model/*.py")])
    return _digest(*(file.read_bytes() for file in files)).encode()


def _source(key: tuple[object, ...], generate: Callable[[], str]) -> str:
    path = cache_folder() / "sources" / _digest(ascii(key).encode(), _generator_digest())
    with contextlib.suppress(OSError):
        checksum, _, stored = path.read_bytes().partition(b"\n")
        if checksum == _digest(stored).encode():
            return stored.decode()
    with stage("Generating code"):
        source = generate().encode()
    with contextlib.suppress(Exception):  # A full disk costs the next start time, and no more.
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, _digest(source).encode() + b"\n" + source)
    return source.decode()


def _with_imports(source: str) -> bytes:
    """The source, and that of each of our modules that it imports, however indirectly."""
    parts = [source.encode()]
    for module, first_name in _IMPORT.findall(source):
        place = _PACKAGE / module.replace(".", "/")
        file = place / f"{first_name}.py" if place.is_dir() else place.with_suffix(".py")
        parts.append(_with_imports(file.read_text("utf-8")))
    return b"".join(parts)


def _compiled(source: str) -> ModuleType:
    import numba
    from numba.core.registry import cpu_target

    processor = cpu_target.target_context.codegen().magic_tuple()
    toolchain = f"{numba.__version__} {sys.version} {processor}".encode()
    # Numba does not notice a change in a file that the source imports.
    name = _digest(_with_imports(source), toolchain)
    if (module := sys.modules.get(f"_fitpop_{name}")) is not None:
        return module
    entry = cache_folder() / "compiled" / name
    with contextlib.suppress(Exception):  # Damage can surface from Numba as any exception.
        if (entry / "checksum").read_text() == _checksum(entry):
            with _loading_only():
                return _run(source, name, entry)
    with stage("Compiling (first use only)"):
        try:
            return _build(source, name, entry)
        except OSError:  # The disk is full, or cannot be written.
            return _run(source, name, None)


def _build(source: str, name: str, entry: Path) -> ModuleType:
    entry.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=entry.parent, ignore_cleanup_errors=True) as aside:
        folder = Path(aside) / name
        folder.mkdir()
        (folder / "kernel.py").write_text(source, "utf-8")
        module = _run(source, name, folder)
        with contextlib.suppress(OSError):  # A rival may get there first, with the same content.
            (folder / "checksum").write_text(_checksum(folder))
            shutil.rmtree(entry, ignore_errors=True)
            folder.rename(entry)
    return module


def _checksum(folder: Path) -> str:
    files = [folder / "kernel.py", *sorted(folder.glob("__pycache__/*.nb[ic]"))]
    return _digest(*(file.read_bytes() for file in files))


def _run(source: str, name: str, folder: Path | None) -> ModuleType:
    """Run the source as if imported from `folder`, where Numba then finds or leaves its code."""
    module = ModuleType(f"_fitpop_{name}")
    module.__file__ = str(folder / "kernel.py") if folder else None
    sys.modules[module.__name__] = module
    try:
        with _code_beside_source():
            exec(compile(source, module.__file__ or "<kernel>", "exec"), vars(module))
    except BaseException:
        del sys.modules[module.__name__]
        raise
    return module


@contextlib.contextmanager
def _loading_only() -> Iterator[None]:
    """Numba imports all that it can compile before it loads anything: an eighth of a command."""
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    context = cpu_target.target_context
    with global_compiler_lock:
        rtsys.initialize(context)
        vars(context)["refresh"] = lambda: None
        try:
            yield
        finally:
            del vars(context)["refresh"]


@contextlib.contextmanager
def _code_beside_source() -> Iterator[None]:
    """Suspend the user's settings that would send machine code where no checksum covers it."""
    from numba.core import config

    settings: Any = config
    settings.reload_config()
    chosen = {key: getattr(config, key, "") for key in ("CACHE_DIR", "CACHE_LOCATOR_CLASSES")}
    vars(config).update(dict.fromkeys(chosen, ""))
    try:
        yield
    finally:
        vars(config).update(chosen)
