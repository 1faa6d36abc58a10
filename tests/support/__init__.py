"""What the tests share: connections, tables with planted differences, and checks."""

import pytest

pytest.register_assert_rewrite("support.checks", "support.sides")
