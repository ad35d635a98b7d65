"""Workers as jobs of SLURM, PBS, SGE or LSF.

dask-jobqueue writes the job scripts and runs the scheduler. The jobs are submitted here, because
Dask's own `scale` submits them all at once, counts a refused one as running, and never learns of
one that ends before its worker connects.
"""

import getpass
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from threading import Event
from typing import Annotated, Any, Literal, NamedTuple

import dask
from dask.utils import parse_bytes
from distributed.security import Security
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.design.study_file import read_toml
from covsel_dist.engine.progress import duration

_ANSWER_SECONDS = 120

_PACE_SECONDS = 0.2  # between two submissions
_FIRST_DELAY, _LONGEST_DELAY = 2.0, 300.0  # after a refusal or a failed job; it doubles
_FIRST_POLL, _LONGEST_POLL = 5.0, 60.0
# For a job that has started to connect. Only silence shows a failure if the queue cannot be asked.
_START_SECONDS, _START_SECONDS_IF_LISTED = 120, 600
_SPARE_FAILURES = 3  # beyond one for each job, before a run that no worker has reached gives up

# dask-jobqueue pastes values into the job script as they are, so only plain ones are taken.
_PLAIN = r"[\w.@:/,=+~-]+"
Word = Annotated[str, Field(pattern=f"^{_PLAIN}$")]
Line = Annotated[str, Field(pattern=r"^[^\r\n]*$")]
_EXPECTED = {
    "walltime": 'hours, minutes and seconds, such as "04:00:00"',
    "memory": 'an amount such as "4GB"',
    "directives": "a list of single lines",
}


class _System(NamedTuple):
    submit: str
    cancel: str
    listing: str  # of the unfinished jobs of the user whose name follows
    job_id: str  # in the answer to a submission, where a site may add words of its own


_SYSTEMS = {
    "slurm": _System("sbatch", "scancel", "squeue --all --noheader --format=%i -u", r"job (\d+)"),
    "pbs": _System("qsub", "qdel", "qstat -u", r"(?m)^(\d+)\S*\s*$"),
    "sge": _System("qsub", "qdel", "qstat -u", r"Your job (\d+)"),
    "lsf": _System("bsub", "bkill", "bjobs -u", r"Job <(\d+)>"),
}


class QueueError(Exception):
    """A queue's command has failed. The text is what it said."""


class QueueCommands:
    """The commands that submit, list and cancel jobs.

    `piped` is whether the queue reads a job's script from standard input, as LSF does.
    """

    def __init__(self, system: str, piped: bool = False) -> None:
        self._system, self._piped = _SYSTEMS[system], piped
        self.program = self._system.submit
        self._where: list[str] = []  # which of a site's SLURM clusters has the jobs

    def submit(self, script: str) -> str:
        """The new job's id."""
        try:
            if self._piped:
                said = _call([self.program], script)
            else:
                with tempfile.TemporaryDirectory(prefix="covsel-") as folder:
                    (file := Path(folder, "job.sh")).write_text(script, encoding="utf-8")
                    said = _call([self.program, str(file)])
        except OSError as error:
            raise QueueError(f"Its script cannot be written: {error}") from None
        if not (found := re.search(self._system.job_id, said) or re.search(r"(\d+)", said)):
            raise QueueError(_one_line(said) or f"{self.program} gave no job id.")
        if cluster := re.search(r"job \d+ on cluster (\S+)", said):
            self._where = [f"--clusters={cluster[1]}"]
        return found[1]

    def unfinished(self) -> set[str] | None:
        """The ids of the user's jobs that wait or run, or None if the queue does not say."""
        try:
            said = _call([*self._system.listing.split(), getpass.getuser(), *self._where])
        except QueueError as error:
            return set() if "No unfinished job found" in str(error) else None  # LSF's way
        except (KeyError, OSError):  # the user has no name here
            return None
        # SGE goes on listing a job that it could not start, with the state Eqw.
        return set(re.findall(r"(?m)^\s*(\d+)\b(?!.* Eqw )", said))

    def cancel(self, job_id: str) -> None:
        with suppress(QueueError):  # it has ended already
            _call([self._system.cancel, *self._where, job_id])


def _call(command: list[str], given: str = "") -> str:
    try:
        # A session of its own keeps Ctrl-C from it, which could leave a job whose id nobody has.
        done = subprocess.run(
            command,
            input=given,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_ANSWER_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise QueueError(f"{command[0]} gave no answer in {_ANSWER_SECONDS} s.") from None
    except OSError as error:
        raise QueueError(f"{command[0]} cannot be started: {error.strerror}.") from None
    if done.returncode:
        said = _one_line(done.stderr) or _one_line(done.stdout)
        raise QueueError(said or f"{command[0]} ended with status {done.returncode}.")
    return done.stdout


def _one_line(text: str) -> str:
    return " ".join(text.split())[-1000:]


@dataclass
class _Job:
    id: str
    submitted: float
    started: float = math.inf  # when its log was first seen
    connected: bool = False


class JobLogs:
    """The logs of this run's jobs, in a folder that other runs may share.

    Every queue puts a job's id in the name of its log.
    """

    def __init__(self, folder: Path, settings_file: object) -> None:
        self.folder, self.settings_file = folder, settings_file
        self._old = set(folder.iterdir())

    def by_id(self) -> dict[str, list[Path]]:
        """The new logs by the id in their names, or under "" if they have none."""
        logs: dict[str, list[Path]] = {}
        with suppress(OSError):
            for path in set(self.folder.iterdir()) - self._old:
                if not path.name.startswith("."):
                    # PBS may begin the name with it. Otherwise it is the last number.
                    number = re.search(r"^\d+|\d+(?=\D*$)", path.name)
                    logs.setdefault(number[0] if number else "", []).append(path)
        return logs

    def advice(self, ids: Collection[str]) -> str:
        """What to check, with the end of these jobs' latest log, or "" if they have none."""
        logs, ends = self.by_id(), []
        for path in [path for id in ids for path in logs.get(id, ())] or logs.get("", []):
            with suppress(OSError), path.open("rb") as stream:
                stream.seek(max(0, path.stat().st_size - 2000))
                lines = stream.read().decode(errors="replace").strip().splitlines()[-3:]
                ends.append((bool(lines), path.stat().st_mtime, path, lines))
        if not ends:
            return ""
        *_, log, lines = max(ends)
        tail = "".join(f"\n  {line.strip()}" for line in lines)
        return f"Check python, prologue and interface in {self.settings_file}. {log} ends:{tail}\n"


class JobKeeper:
    """Keeps a number of jobs going: at a polite pace, and through refusals and early failures.

    `script` gives the script of a job whose worker has a given name.
    """

    def __init__(
        self,
        commands: QueueCommands,
        count: int,
        script: Callable[[str], str],
        logs: JobLogs,
        notify: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._commands, self._count, self._script, self._logs = commands, count, script, logs
        self._notify, self._clock = notify, clock
        self._jobs: dict[str, _Job] = {}  # by the worker's name
        self._ids: list[str] = []  # of all that were ever submitted
        self._any_connected = False
        self._failures, self._failure_delay, self._replace_at = 0, _FIRST_DELAY, -math.inf
        self._refusal, self._refusal_delay, self._submit_at = "", _FIRST_DELAY, -math.inf
        self._poll_delay, self._poll_at = _FIRST_POLL, clock() + _FIRST_POLL

    def step(self, connected: Collection[str]) -> None:
        """Do what is due, given the names of the workers that are connected now."""
        for name, job in list(self._jobs.items()):
            if name in connected and not job.connected:
                job.connected = self._any_connected = True
                self._failure_delay = _FIRST_DELAY
            elif job.connected and name not in connected:  # a worker never connects twice
                self._commands.cancel(self._jobs.pop(name).id)
        if self._clock() >= self._poll_at and not all(j.connected for j in self._jobs.values()):
            self._check_unconnected()
        is_held = len(self._ids) >= self._count and self._clock() < self._replace_at
        if len(self._jobs) < self._count and self._clock() >= self._submit_at and not is_held:
            self._submit()

    def cancel_all(self) -> None:
        while self._jobs:
            self._commands.cancel(self._jobs.popitem()[1].id)

    def advice(self) -> str:
        """Why there may be no worker."""
        if self._refusal:
            return f"The queue refuses jobs: {self._refusal}\n"
        waiting = f"No job has written a log to {self._logs.folder}, so they may still be queued."
        return self._logs.advice(list(self._ids)) or waiting

    def _submit(self) -> None:
        name = f"covsel-{len(self._ids)}"
        try:
            id = self._commands.submit(self._script(name))
        except QueueError as error:
            self._refused(str(error))
            return
        now = self._clock()
        self._jobs[name] = _Job(id, now)
        self._ids.append(id)
        if self._refusal:
            self._notify("The queue takes jobs again.")
        self._refusal, self._refusal_delay, self._submit_at = "", _FIRST_DELAY, now + _PACE_SECONDS
        self._poll_delay, self._poll_at = _FIRST_POLL, min(self._poll_at, now + _FIRST_POLL)

    def _refused(self, reason: str) -> None:
        if not self._ids:  # so the settings are at fault, and waiting would not help
            raise CovselError(f"{self._logs.settings_file}: The queue refused a job: {reason}")
        delay = self._refusal_delay
        if reason != self._refusal:
            self._notify(
                f"The queue refused a job. Trying again in {duration(delay)}, and then less "
                f"often. It said: {reason}"
            )
        self._refusal, self._refusal_delay = reason, min(2 * delay, _LONGEST_DELAY)
        self._submit_at = self._clock() + delay

    def _check_unconnected(self) -> None:
        """Give up the jobs that have ended, or stayed silent, before their workers connected."""
        now, logs = self._clock(), self._logs.by_id()
        listed = self._commands.unfinished()
        working = [job.id for job in self._jobs.values() if job.connected]
        if listed is not None and working and listed.isdisjoint(working):
            listed = None  # it is not the list that has our jobs
        failed = []
        for name, job in list(self._jobs.items()):
            if job.connected or now - job.submitted < _FIRST_POLL:
                continue
            if job.id in logs:
                job.started = min(job.started, now)
            patience = _START_SECONDS if listed is None else _START_SECONDS_IF_LISTED
            if (listed is not None and job.id not in listed) or now - job.started > patience:
                self._commands.cancel(self._jobs.pop(name).id)
                failed.append(job.id)
        self._poll_at = self._clock() + self._poll_delay
        self._poll_delay = min(1.5 * self._poll_delay, _LONGEST_POLL)
        if failed:
            self._replace_failed(failed)

    def _replace_failed(self, failed: list[str]) -> None:
        self._failures += len(failed)
        advice = self._logs.advice(failed) or f"There is no log of it in {self._logs.folder}."
        if not self._any_connected and self._failures >= self._count + _SPARE_FAILURES:
            raise CovselError(f"Jobs have started, but no worker connects. {advice}".rstrip())
        delay = self._failure_delay
        others = f", and so did {len(failed) - 1:,} more" * (len(failed) > 1)
        self._notify(
            f"Job {failed[0]} failed before its worker connected{others}. A replacement follows in "
            f"{duration(delay)}. {advice}".rstrip()
        )
        self._replace_at, self._failure_delay = (
            self._clock() + delay,
            min(2 * delay, _LONGEST_DELAY),
        )


class _Settings(BaseModel):
    """The keys of a cluster file. `docs/clusters.md` describes them."""

    model_config = ConfigDict(strict=True, extra="forbid")

    system: Annotated[
        Literal["slurm", "pbs", "sge", "lsf"], BeforeValidator(lambda name: str(name).lower())
    ]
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
    """The queue that a file of settings, such as `slurm.toml`, describes."""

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

    def script(self) -> str:
        """A job's script, with stand-ins for the scheduler's address and the certificates."""
        options = self._job_options() | {"log_directory": None}
        address = f"{'tls' if self._settings.tls else 'tcp'}://SCHEDULER"
        return self._class.job_cls(address, name="WORKER", **options).job_script()

    @contextmanager
    def launch(self, dashboard: str, notify: Callable[[str], None]) -> Iterator[Any]:
        """Start a Dask cluster, and keep its jobs going. Leaving cancels them."""
        with ExitStack() as stack:
            yield self._start(dashboard, notify, stack)

    def _start(self, dashboard: str, notify: Callable[[str], None], stack: ExitStack) -> Any:
        settings = self._settings
        piped = settings.system == "lsf" and dask.config.get("jobqueue.lsf.use-stdin")
        commands = QueueCommands(settings.system, piped)
        if not shutil.which(commands.program):
            raise CovselError(
                f"{self._file}: The command '{commands.program}' is not on the PATH, so no "
                f"{settings.system.upper()} job can be submitted from this machine."
            )
        options = {"dashboard_address": dashboard, "dashboard": False}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            logs = JobLogs(self.folder, self._file)
            security = stack.enter_context(_certificate(self.folder)) if settings.tls else None
            cluster = self._class(
                security=security,
                scheduler_options=options | ({"host": settings.host} if settings.host else {}),
                silence_logs="critical",
                **self._job_options(),
            )
        except (OSError, ValueError, RuntimeError) as error:
            raise CovselError(f"{self._file}: Cannot start the scheduler: {error}") from None
        stack.callback(_close, cluster)
        address = cluster.scheduler.contact_address or cluster.scheduler.address
        job = self._job_options() | {
            "security": security,
            "protocol": "tls://" if security else None,
        }

        def script(name: str) -> str:
            return cluster.job_cls(address, name=name, **job).job_script()

        self._keeper, stop = JobKeeper(commands, settings.jobs, script, logs, notify), Event()
        # A queue's commands can take long to answer, and results must be stored meanwhile.
        pool = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(stop.set)
        self._keeping = pool.submit(self._keep, cluster, stop)
        return cluster

    def raise_if_failed(self) -> None:
        if self._keeping.done():
            self._keeping.result()

    def advice(self) -> str:
        return self._keeper.advice()

    def _keep(self, cluster: Any, stop: Event) -> None:
        async def connected() -> set[str]:
            return {worker.name for worker in cluster.scheduler.workers.values()}

        try:
            self._keeper.step(())
            while not stop.wait(_PACE_SECONDS):
                self._keeper.step(cluster.sync(connected))
        finally:
            self._keeper.cancel_all()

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


@contextmanager
def _certificate(folder: Path) -> Iterator[Security]:
    """A new TLS key for one run, in files that the jobs can read and no other user can."""
    made = Security.temporary().get_tls_config_for_role("worker")
    with tempfile.TemporaryDirectory(
        prefix=".keys-", dir=folder, ignore_cleanup_errors=True
    ) as keys:
        files = {"tls_ca_file": f"{keys}/cert.pem"}
        for kind in ("key", "cert"):
            (file := Path(keys, f"{kind}.pem")).touch(0o600)
            file.write_text(made[kind], encoding="ascii")
            files |= {f"tls_{role}_{kind}": str(file) for role in ("client", "scheduler", "worker")}
        yield Security(require_encryption=True, **files)


def _close(cluster: Any) -> None:
    with suppress(Exception):  # the jobs are cancelled by now, and the results are stored
        cluster.close()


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
