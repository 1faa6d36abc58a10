"""Filters, each with the values that pass it, so that the oracle need not run it."""

from dataclasses import dataclass

from harness.servers import SUPERUSER

TENANT = "acme"
"""The setting `app.tenant` on both sides. The shards have none."""

SHARD_ROLE = "on_shard"
"""The role as which both sides reach their shards."""

OWNERS = (SUPERUSER, SUPERUSER, TENANT, TENANT, SHARD_ROLE, "stable", None)


@dataclass(frozen=True)
class Filter:
    """A predicate that is true just where `column` holds one of `passing`."""

    sql: str
    column: str
    passing: tuple[str | None, ...]
    is_immutable: bool = True


FILTERS = {
    "zone": Filter("zone < 2", "zone", ("0", "1")),
    "constant": Filter("owner <> 'stable'", "owner", (SUPERUSER, TENANT, SHARD_ROLE)),
    "null": Filter(f"owner IS NULL OR owner = '{TENANT}' -- either", "owner", (None, TENANT)),
    "setting": Filter("owner = current_setting('app.tenant', true)", "owner", (TENANT,), False),
    "user": Filter("owner = current_user", "owner", (SUPERUSER,), False),
    "subquery": Filter("owner IN (SELECT name FROM tenants)", "owner", (TENANT,), False),
}
