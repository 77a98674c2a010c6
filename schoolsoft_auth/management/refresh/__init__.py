"""The parts of schoolsoft_refresh: choosing the work, doing it, and reporting it."""
