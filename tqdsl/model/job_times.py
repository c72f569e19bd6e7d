"""A job's times, and the statistics of them that a measure can read."""

from __future__ import annotations

from tqdsl._records import record
from tqdsl.model.expressions.tree import Expr
from tqdsl.model.network import Network


@record(slots=True)
class JobTime:
    """A time that each job of `job_class` has in the long run. None stands for all classes.

    At a `station` it is the stay of one visit, however that ends. If it `is_wait`, it ends when the
    job first gets a server, and a job that gives up before then has none.

    With no station it runs from an open job's admission until it leaves in any way. For a closed
    job it runs from leaving its reference station until it enters that station again.
    """

    station: str | None = None
    job_class: str | None = None
    is_wait: bool = False

    def __str__(self) -> str:
        what = "wait" if self.is_wait else "response_time"
        if self.station is None:
            return f"{self.job_class}.{what}" if self.job_class else what
        return f"{self.station}.{what}" + (f"[{self.job_class}]" if self.job_class else "")

    def classes(self, network: Network) -> list[str]:
        """The classes whose jobs are counted. The system's time is that of its open jobs."""
        if self.job_class is not None:
            return [self.job_class]
        if self.station is not None:
            return list(network.stations[self.station].service)
        open_classes = [name for name, jobs in network.classes.items() if jobs.population is None]
        return open_classes or list(network.classes)

    def is_in_one_class(self, network: Network) -> bool:
        """Whether it is the part of a job's time that it spends in a class which it can change."""
        if self.station is not None or self.job_class is None:
            return False
        return len(network.chains[self.job_class]) > 1

    def why_none(self, network: Network, is_mean: bool = False) -> tuple[str, str] | None:
        """The cause and the mend, if no job of `network` has this time, or it has only a mean."""
        if self.is_in_one_class(network) and not is_mean:
            return (
                f"jobs change into or out of class {self.job_class}, so {self} has only a mean",
                "Ask for the response_time of the whole system, or of one station.",
            )
        if self.station is not None and self.job_class is not None:
            if self.job_class in network.stations[self.station].service:
                return None
            return (
                f"no job has the time {self}: class {self.job_class} never visits {self.station}",
                "Name a class that does, or leave the class out.",
            )
        classes = self.classes(network)
        chains = {network.chains[name] for name in classes}
        if self.station is None and len(chains) > 1 and not network.sources:
            return (
                "each closed class has its own response time",
                f"Ask for one, such as {classes[0]}.response_time.",
            )
        return None


@record(slots=True)
class TimeStatistic(Expr):
    """A number that describes the distribution of a job's `time`. `level` is constant."""

    time: JobTime
    level: Expr


@record(slots=True)
class Percentile(TimeStatistic):
    """The least time that `level` percent do not exceed, of the jobs that have the time."""


@record(slots=True)
class TimeShare(TimeStatistic):
    """The share of all entering jobs whose time is `<`, `<=`, `>` or `>=` the `level`.

    A job that gives up before it gets a server has waited longer than any level.
    """

    comparison: str = "<="
