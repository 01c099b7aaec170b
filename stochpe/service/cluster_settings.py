"""The cluster file, which docs/cluster.md describes."""

import grp
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import pydantic
from dask.utils import parse_bytes

from stochpe.errors import StochpeError
from stochpe.io.settings import Settings, choose, context, read_toml
from stochpe.io.text import PathLike

KINDS = ("local", "slurm", "htcondor", "pbs")
#: Batch systems have no quoting in common, so what goes into a script must need none.
_PLAIN = r"[\w.,:/@+=-]+"
Name = Annotated[str, pydantic.Field(pattern=rf"^{_PLAIN}$")]
Line = Annotated[str, pydantic.Field(pattern=r"^[^\r\n]+$")]
Port = Annotated[int, pydantic.Field(ge=0, le=65535)]
#: The keys of [worker] that each kind of cluster has no use for.
_UNUSED = {
    "local": {"cores", "walltime", "queue", "account", "disk", "directives", "prologue"},
    "slurm": {"disk"},
    "pbs": {"disk"},
    "htcondor": {"walltime", "queue"},
}


class Worker(Settings):
    cores: pydantic.PositiveInt = 1
    memory: str = "4 GB"
    disk: str = "2 GB"
    walltime: str = pydantic.Field("04:00:00", pattern=r"^(\d+-)?\d+:\d\d:\d\d$")
    queue: Name | None = None
    account: Name | None = None
    directives: list[Line] = []
    prologue: list[Line] = []

    @pydantic.field_validator("memory", "disk")
    @classmethod
    def _check_size(cls, size: str) -> str:
        has_unit = re.fullmatch(r"\d+(\.\d+)? ?[MGT]i?B", size, re.IGNORECASE)
        if not has_unit or parse_bytes(size) < 1e8:
            raise ValueError('it should be a size of 100 MB or more, like "4 GB"')
        return size


class ClusterSettings(Settings):
    kind: str
    connection_file: Path = Path("cluster.json")
    minimum_workers: pydantic.NonNegativeInt = 0
    maximum_workers: pydantic.PositiveInt
    tls: bool = True
    group: str | None = None
    interface: Name | None = None
    port: Port = 0
    dashboard_port: Port = 0
    log_directory: Path = Path("logs")
    start_timeout: pydantic.PositiveFloat = 180.0
    queue_timeout: pydantic.PositiveFloat = 86400.0
    worker: Worker = Worker()

    @property
    def key_file(self) -> Path:
        return self.connection_file.with_suffix(".pem")

    @pydantic.field_validator("kind", mode="before")
    @classmethod
    def _spell_kind(cls, kind: object) -> str:
        return choose(kind, KINDS, "kind of cluster")

    @pydantic.model_validator(mode="after")
    def _check(self) -> "ClusterSettings":
        if self.minimum_workers > self.maximum_workers:
            raise ValueError("minimum_workers cannot exceed maximum_workers")
        unused = self.worker.model_fields_set & _UNUSED[self.kind]
        if unused:
            raise ValueError(f"A {self.kind} worker has no {', '.join(sorted(unused))}. Remove it")
        if self.kind == "local" and self.interface:
            raise ValueError("A local cluster is always on loopback. Remove interface")
        if not self.tls and self.kind != "local" and self.interface != "lo":
            raise ValueError(
                "Without TLS, anyone on the network could run code as you. Remove tls = false"
            )
        if self.kind == "htcondor" and not all("=" in line for line in self.worker.directives):
            raise ValueError('Each HTCondor directive is written "key = value"')
        return self


def read_cluster(path: PathLike) -> ClusterSettings:
    """Read a cluster file, and make its paths absolute."""
    table = read_toml(path, "cluster file")
    folder = Path(path).expanduser().absolute().parent
    with context(path):
        settings = ClusterSettings.of(table)
        paths = {
            key: Path(os.path.normpath(folder / getattr(settings, key).expanduser()))
            for key in ("connection_file", "log_directory")
        }
        if settings.kind != "local":
            for in_script in [*paths.values(), sys.executable]:
                _check_plain(str(in_script))
        if paths["connection_file"].suffix != ".json":
            raise StochpeError("connection_file must end in .json.")
        if settings.group is not None:
            group_id(settings.group)
    return settings.model_copy(update=paths)


def _check_plain(path: str) -> None:
    if not re.fullmatch(_PLAIN, path):
        raise StochpeError(
            f"The path {path!r} has a character that a batch script cannot carry. "
            "Use a path of letters, digits and . _ - / only."
        )


def group_id(name: str) -> int:
    """Return the number of a Unix group to which this user can give files."""
    try:
        number = grp.getgrnam(name).gr_gid
    except (KeyError, ValueError):
        raise StochpeError(f"There is no Unix group '{name}'. List yours with: id -Gn") from None
    is_root = os.geteuid() == 0
    if not is_root and number not in {os.getegid(), *os.getgroups()}:
        raise StochpeError(f"You are not in the group '{name}'. List yours with: id -Gn")
    return number
