"""The parts of schoolsoft_doctor: checking the site, trying SchoolSoft, and reporting."""
