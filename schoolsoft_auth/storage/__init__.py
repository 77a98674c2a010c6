"""Low-level helpers for encryption, the cache, database connections and transactions."""
