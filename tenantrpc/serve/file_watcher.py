"""Watching an app's source files, for `serve --reload`.

Hidden folders, installed libraries and the data folder are not watched.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

from server.observability.libraries import is_library_file
from server.settings import Settings, SetupError


class FileWatcher:
    """The Python files under the app's folder, and those that the app imports from elsewhere."""

    def __init__(self, folder: Path, data_folder: Path) -> None:
        self._folder = folder
        self._data_folder = None if folder.is_relative_to(data_folder) else data_folder
        self._elsewhere: set[Path] = set()
        self._found: queue.SimpleQueue[Path | Exception] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._threads: list[threading.Thread] = []
        self._watch([folder], self._is_in_the_folder, recursive=True)

    def add(self, files: Iterable[str], read_after: float) -> None:
        """Watch imported files too. One that is newer than `read_after` may have changed unseen."""
        paths = {Path(file).resolve() for file in files} - self._elsewhere
        new = {path for path in paths if path.is_file() and not self._is_in_the_folder(path)}
        # Their folders, since an editor may save by replacing the file.
        folders = {path.parent for path in new} - {path.parent for path in self._elsewhere}
        self._elsewhere |= new
        if folders:
            self._watch(folders, self._elsewhere.__contains__, recursive=False)
        for path in new:
            with contextlib.suppress(OSError):
                if path.stat().st_mtime > read_after:
                    self._found.put(path)

    def take_changes(self) -> set[Path]:
        """The files that changed since the last time. It does not wait."""
        changed = set()
        while not self._found.empty():
            found = self._found.get()
            if isinstance(found, Exception):
                raise SetupError(
                    f"--reload cannot watch the app's files: {found}. "
                    "Set WATCHFILES_FORCE_POLLING=true, or give the app a folder of its own."
                )
            changed.add(found)
        return changed

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()

    def _is_in_the_folder(self, path: Path) -> bool:
        if path.suffix != ".py" or not path.is_relative_to(self._folder):
            return False
        within = path.relative_to(self._folder)
        return not (
            (self._data_folder and path.is_relative_to(self._data_folder))
            or is_library_file(str(within))
            or any(part.startswith(".") or part == "node_modules" for part in within.parts)
        )

    def _watch(self, folders: Iterable[Path], counts: Callable[[Path], bool], *, recursive: bool) -> None:
        from watchfiles import watch

        def run() -> None:
            try:
                for changes in watch(
                    *folders,
                    watch_filter=lambda _, file: counts(Path(file)),
                    debounce=400,
                    stop_event=self._closing,
                    recursive=recursive,
                    ignore_permission_denied=True,
                ):
                    for _, file in changes:
                        self._found.put(Path(file))
            except Exception as error:
                self._found.put(error)

        self._threads.append(threading.Thread(target=run, name="sources", daemon=True))
        self._threads[-1].start()


def watching(settings: Settings) -> contextlib.closing[FileWatcher]:
    file = Path(settings.procedures or "").expanduser().absolute()
    if not file.is_file():
        raise SetupError(f"There is no file at {file}. Give --procedures the path of a Python file.")
    return contextlib.closing(
        FileWatcher(file.parent.resolve(), Path(settings.data_dir).expanduser().resolve())
    )
