
-- The nonces of calls to served ports, shared so that no replica takes one that another has. `expires` is in Unix seconds.
CREATE TABLE nonces (hash TEXT PRIMARY KEY, expires INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE INDEX nonces_by_expiry ON nonces (expires);
