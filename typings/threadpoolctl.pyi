from contextlib import AbstractContextManager

class ThreadpoolController:
    def _make_controller_from_path(self, filepath: str) -> None: ...
    def limit(
        self, *, limits: int | None = None, user_api: str | None = None
    ) -> AbstractContextManager[object]: ...
