"""The databases of one run. Every size of cloud has them anew, under the same names."""

import contextlib
from collections.abc import Iterator

import sqlalchemy


class Databases:
    def __init__(self, server: str) -> None:
        self._engine = sqlalchemy.create_engine(server, poolclass=sqlalchemy.NullPool)

    def url(self, purpose: str) -> str:
        url = self._engine.url.set(database=purpose)
        return url.render_as_string(hide_password=False)

    @contextlib.contextmanager
    def created(self, purpose: str) -> Iterator[str]:
        self._run(f"CREATE DATABASE {purpose} CHARACTER SET utf8mb3")
        try:
            yield self.url(purpose)
        finally:
            self._run(f"DROP DATABASE {purpose}")

    def _run(self, statement: str) -> None:
        with self._engine.begin() as connection:
            connection.exec_driver_sql(statement)
