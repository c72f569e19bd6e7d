"""Chains: the classes among which jobs change. A chain is open or closed as a whole."""

from __future__ import annotations

from dataclasses import replace

from tqdsl.model.network import JobClass, Network
from tqdsl.model.resolution.scope import Scope


def closed_by_switching(scope: Scope, network: Network) -> dict[str, JobClass]:
    """The classes that are closed since closed jobs change into them. They begin with no jobs."""
    emitted, closed = {source.job_class for source in network.sources}, {}
    for chain in dict.fromkeys(network.chains.values()):
        members = [network.classes[name] for name in chain]
        head = next((jobs for jobs in members if jobs.population is not None), None)
        for jobs in members if head else ():
            assert head
            if jobs.name in emitted:
                other = f"the open class {jobs.name}" if jobs.name else "the jobs of a source"
                cause = f"'as' joins {other} with the closed class {head.name}"
                mend = (
                    "A population cannot gain or lose jobs: declare another class to change into."
                )
                scope.note(cause, mend, head.place)
            elif jobs.population is None:
                closed[jobs.name] = replace(jobs, population=0, reference=head.reference)
            elif jobs.reference != head.reference:
                cause = (
                    f"jobs change between {head.name} and {jobs.name}, which have different "
                    "reference stations"
                )
                mend = f"Give both the same: population {jobs.population} at {head.reference}"
                scope.note(cause, mend, jobs.place)
    return closed
