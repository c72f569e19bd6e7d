"""The Laplace-Stieltjes transform of a job's time, and its moments."""
