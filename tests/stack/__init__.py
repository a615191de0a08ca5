import pytest

pytest.register_assert_rewrite(
    "tests.stack.api", "tests.stack.guest", "tests.stack.lab", "tests.stack.server"
)
