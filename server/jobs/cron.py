"""A cron line in a time zone."""

from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError


@dataclass(frozen=True)
class Cron:
    line: str
    zone: ZoneInfo

    @classmethod
    def parse(cls, line: str, timezone: str) -> "Cron":
        """Raise ValueError, with the cause, unless the line has ticks and the zone exists."""
        try:
            cron = cls(line, ZoneInfo(timezone))
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise ValueError(f"{timezone!r} is no time zone. Write one like 'Europe/Oslo'.") from None
        advice = "Write one like '0 3 * * *': minute, hour, day of the month, month and weekday."
        # cronsim also reads a field for seconds, but then skips and repeats ticks when the clocks change.
        if not isinstance(line, str) or (len(fields := line.split()) == 6 and fields[2] != "*"):
            raise ValueError(f"{line!r} is no cron line. {advice}")
        try:
            cron.tick_after(datetime.now(UTC))
        except (CronSimError, StopIteration) as error:
            raise ValueError(
                f"{line!r} is no cron line ({str(error) or 'it never ticks'}). {advice}"
            ) from None
        return cron

    def tick_after(self, moment: datetime) -> datetime:
        """Return the first tick after `moment`, in UTC."""
        ticks = (each.astimezone(UTC) for each in CronSim(self.line, moment.astimezone(self.zone)))
        # From the second pass of an hour that repeats, cronsim begins with a tick of the first pass.
        return next(tick for tick in ticks if tick > moment)
