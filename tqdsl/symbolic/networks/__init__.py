"""Closed forms for networks whose stations can be taken one by one."""
