"""Running an app's jobs and schedules."""
