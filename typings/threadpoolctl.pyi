from contextlib import AbstractContextManager
from typing import Any

class ThreadpoolController:
    lib_controllers: list[Any]
    def _make_controller_from_path(self, filepath: str) -> None: ...
    def select(self, *, user_api: str) -> ThreadpoolController: ...
    def limit(
        self, *, limits: int | None = None, user_api: str | None = None
    ) -> AbstractContextManager[object]: ...
