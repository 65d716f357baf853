"""Acquisition times, which each producer writes its own way."""

from datetime import UTC, date, datetime


def iso_time(text: str | None) -> str | None:
    """As "2023-07-09T10:16:01Z", or the day alone; None if it is neither. A time with no zone is in UTC."""
    text = (text or "").strip()
    try:
        if len(text) <= len("2023-07-09"):
            return date.fromisoformat(text).isoformat()
        time = datetime.fromisoformat(text)
        if time.tzinfo:
            time = time.astimezone(UTC)
    except (ValueError, OverflowError):
        return None
    return time.replace(tzinfo=None).isoformat(timespec="seconds") + "Z"
