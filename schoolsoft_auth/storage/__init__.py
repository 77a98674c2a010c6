"""What the models need from the database, the keys and the cache."""
