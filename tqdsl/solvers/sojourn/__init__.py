"""The distribution of a job's time: closed forms, the chain of a tagged job, or simulation."""
