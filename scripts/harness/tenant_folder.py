"""Writes folders of tenants, one to a file, for `server.tenant_dir`."""

from collections.abc import Iterable
from pathlib import Path

from harness.client import Json
from harness.config import to_toml


def write_tenants(folder: Path, tenants: Iterable[Json]) -> None:
    """Each file has the tenant's settings at its top level, and only the file's name says whose they are."""
    folder.mkdir(exist_ok=True)
    for tenant in tenants:
        settings = {key: value for key, value in tenant.items() if key != "name"}
        text = to_toml({"tenant": settings}).removeprefix("[tenant]\n")
        (folder / f"{tenant['name']}.toml").write_text(text)
