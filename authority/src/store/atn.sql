
-- What this origin's ATN keys are derived from. Partners pin those keys, so only the Governor moves to the next.
CREATE TABLE atn_secrets (generation INTEGER PRIMARY KEY, secret BLOB NOT NULL) STRICT;

-- So that a restart ends no session. `expires` is in microseconds since 1970.
CREATE TABLE atn_sessions (key TEXT PRIMARY KEY, expires INTEGER NOT NULL, body TEXT NOT NULL) STRICT;
CREATE INDEX atn_sessions_by_expiry ON atn_sessions (expires);
