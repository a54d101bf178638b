"""Dates, time zones and exchanges' calendars, and how they become years."""
