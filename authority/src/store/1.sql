CREATE TABLE signing_keys (
  id INTEGER PRIMARY KEY,
  seed BLOB NOT NULL,
  created TEXT NOT NULL
) STRICT;

-- One row for each sidecar, which is also the head of its audit chain.
CREATE TABLE sidecars (
  id TEXT PRIMARY KEY,
  namespace TEXT NOT NULL,
  agent TEXT NOT NULL,
  pod TEXT,
  registered TEXT NOT NULL,
  agent_id TEXT NOT NULL,
  records INTEGER NOT NULL DEFAULT 0,
  hash TEXT,
  closed INTEGER NOT NULL DEFAULT 0,
  has_gap INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX sidecars_by_namespace ON sidecars (namespace);

-- Every key that a sidecar has had. The last is in force.
CREATE TABLE sidecar_keys (
  id INTEGER PRIMARY KEY,
  sidecar TEXT NOT NULL REFERENCES sidecars,
  public_key BLOB NOT NULL,
  active_from TEXT NOT NULL
) STRICT;
CREATE INDEX sidecar_keys_by_sidecar ON sidecar_keys (sidecar);

-- Segments as their sidecar compressed and signed them.
CREATE TABLE segments (
  sidecar TEXT NOT NULL REFERENCES sidecars,
  first INTEGER NOT NULL,
  hash TEXT NOT NULL,
  received TEXT NOT NULL,
  signature BLOB NOT NULL,
  body BLOB NOT NULL,
  PRIMARY KEY (sidecar, first)
) STRICT;
