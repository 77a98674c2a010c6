import pytest

pytest.register_assert_rewrite("tests.walk.checks")
