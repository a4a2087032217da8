"""Watching a deployed rule: alarms that may be read at any time. It needs only the record, and no Lightning."""
