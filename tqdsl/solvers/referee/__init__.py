"""What `auto` does to an inexact answer: it measures the error, and keeps to proved bounds."""
