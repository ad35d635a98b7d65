"""Workers as jobs of SLURM, PBS, SGE or LSF, through dask-jobqueue."""

import re
import shlex
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import dask
from dask.utils import parse_bytes
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from covsel_dist._errors import CovselError, suggest
from covsel_dist.design.study_file import read_toml

# dask-jobqueue pastes values into the job script as they are, so only plain ones are taken.
_PLAIN = r"[\w.@:/,=+~-]+"
Word = Annotated[str, Field(pattern=f"^{_PLAIN}$")]
Line = Annotated[str, Field(pattern=r"^[^\r\n]*$")]
_EXPECTED = {
    "walltime": 'hours, minutes and seconds, such as "04:00:00"',
    "memory": 'an amount such as "4GB"',
    "directives": "a list of single lines",
}
_START_SECONDS = 120  # for a job that has started to connect


class _Settings(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    system: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: Annotated[int, Field(ge=1, le=10_000)]
    cores: Annotated[int, Field(ge=1, le=1024)] = 1
    memory: Annotated[str, Field(pattern=r"^[1-9][0-9]*(\.[0-9]+)? ?[MGT]i?B?$")] = "2GB"
    walltime: Annotated[str, Field(pattern=r"^[0-9]{1,4}:[0-5][0-9]:[0-5][0-9]$")] = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    directives: list[Line] = []
    prologue: list[str] = []
    python: Line = sys.executable
    interface: Word | None = None
    host: Word | None = None
    folder: Word | None = None
    tls: bool = True
    wait: Annotated[float, Field(gt=0)] = 3600


class JobQueue:
    def __init__(self, file: str | PathLike[str]) -> None:
        self._file = file
        try:
            self._settings = settings = _Settings.model_validate(read_toml(file).content())
        except ValidationError as error:
            problem = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
            raise CovselError(f"{file}: {problem['loc'][0]}: {_advice(problem)}") from None
        parallel = any(line.startswith("-pe ") for line in settings.directives)
        if settings.system == "sge" and settings.cores > 1 and not parallel:
            raise CovselError(
                f"{file}: cores: SGE gives several cores only in a parallel environment. Add "
                f'"-pe smp {settings.cores}" to directives, with your site\'s name for smp.'
            )
        if settings.host and settings.interface:
            raise CovselError(f"{file}: Set host or interface, not both.")
        try:
            import dask_jobqueue

            if settings.tls:
                import cryptography  # noqa: F401
        except ImportError as error:
            raise CovselError(
                f"A job queue needs {error.name}, which comes with the extra 'cluster'. In a "
                "clone, run: pip install '.[cluster]'"
            ) from None
        self._class = getattr(dask_jobqueue, f"{settings.system.upper()}Cluster")
        self.wait = settings.wait
        self.folder = Path(settings.folder or "covsel-jobs").expanduser().absolute()
        if not re.fullmatch(_PLAIN, str(self.folder)):
            if settings.folder or not re.fullmatch(_PLAIN, str(Path.home())):
                raise CovselError(
                    f"{file}: folder: A job script cannot hold the path '{self.folder}'. Choose "
                    "one without spaces or special characters."
                )
            self.folder = Path.home() / "covsel-jobs"
        self._cluster: Any = None
        self._topped_up = 0.0
        self._first_log: float | None = None

    def script(self) -> str:
        """A job's script, with stand-ins for the scheduler's address and the certificates."""
        options = self._job_options() | {"log_directory": None}
        address = f"{'tls' if self._settings.tls else 'tcp'}://SCHEDULER"
        return self._class.job_cls(address, name="WORKER", **options).job_script()

    @contextmanager
    def launch(self, dashboard: str) -> Iterator[Any]:
        """Start a scheduler and submit the jobs. Leaving cancels them."""
        settings, command = self._settings, self._class.job_cls.submit_command
        if not shutil.which(command):
            raise CovselError(
                f"{self._file}: The command '{command}' is not on the PATH, so no "
                f"{settings.system.upper()} job can be submitted from this machine."
            )
        options = {"dashboard_address": dashboard, "dashboard": False}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._old_logs = set(self.folder.iterdir())
            self._cluster = self._class(
                security=settings.tls or None,
                shared_temp_directory=str(self.folder),
                scheduler_options=options | ({"host": settings.host} if settings.host else {}),
                silence_logs="critical",
                **self._job_options(),
            )
        except (OSError, ValueError, RuntimeError) as error:
            raise CovselError(f"{self._file}: Cannot start the scheduler: {error}") from None
        try:
            with dask.config.set({"distributed.deploy.lost-worker-timeout": "2s"}):
                self._submit()
                yield self._cluster
        finally:
            with suppress(Exception):
                self._cluster.close()
            for job in self._cluster.workers.values():  # left if a submission failed
                with suppress(Exception):
                    self._cluster.sync(job.close)

    def tend(self, any_connected: bool) -> None:
        """Replace jobs that have ended, and notice jobs that start but never connect."""
        now = time.monotonic()
        if now - self._topped_up < 5:
            return
        self._topped_up = now
        self._cluster.scale(jobs=self._settings.jobs)
        if not any_connected and self._logs():
            self._first_log = self._first_log or now
            if now - self._first_log > _START_SECONDS:
                raise CovselError(f"Jobs have started, but no worker connects. {self.advice()}")

    def advice(self) -> str:
        if not (logs := self._logs()):
            return f"No job has written a log to {self.folder}, so they may still be queued."
        log = max(logs, key=lambda path: (path.stat().st_size > 0, path.stat().st_mtime))
        lines = log.read_bytes()[-2000:].decode(errors="replace").strip().splitlines()[-3:]
        tail = "".join(f"\n  {line.strip()}" for line in lines)
        return f"Check python, prologue and interface in {self._file}. {log} ends:{tail}\n"

    def _logs(self) -> list[Path]:
        new = set(self.folder.iterdir()) - self._old_logs
        return [path for path in new if path.is_file() and not path.name.startswith(".")]

    def _submit(self) -> None:
        async def submit() -> None:
            self._cluster.scale(jobs=self._settings.jobs)
            await self._cluster

        try:
            self._cluster.sync(submit)
        except (OSError, ValueError, RuntimeError) as error:
            said = " ".join(str(error).rpartition("stderr:")[2].split())
            raise CovselError(f"{self._file}: The queue refused a job: {said}") from None

    def _job_options(self) -> dict[str, Any]:
        settings, lsf = self._settings, self._settings.system == "lsf"
        hours, minutes, _ = settings.walltime.split(":")
        return {
            "job_name": "covsel",
            "cores": settings.cores,
            "memory": parse_bytes(settings.memory.removesuffix("B") + "B"),
            # Each of the worker's threads drives a process of its own.
            "processes": 1,
            "nanny": False,
            "walltime": f"{hours}:{minutes}" if lsf else settings.walltime,
            "queue": settings.queue,
            "project" if lsf or settings.system == "sge" else "account": settings.account,
            "job_extra_directives": settings.directives,
            "job_script_prologue": settings.prologue,
            # Dask can hang while it shuts down. Without a shell above it, the queue still ends it.
            "python": f"exec {shlex.quote(settings.python)}",
            "interface": settings.interface,
            "log_directory": str(self.folder),
            "death_timeout": 60,  # so that jobs end by themselves if the driver is killed
            "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        }


def _advice(problem: Any) -> str:
    key = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        return f"There is no such key. {suggest(key, _Settings.model_fields)}"
    if problem["type"] == "missing":
        return 'This key is missing. A cluster file needs system = "slurm" and jobs = 10, say.'
    if problem["type"] == "string_pattern_mismatch":
        expected = _EXPECTED.get(key, "one word, without spaces, quotes or special characters")
        return f"This should be {expected}, not {problem['input']!r:.60}."
    return f"{problem['msg'].replace('Input', 'This')}, not {problem['input']!r:.60}."
