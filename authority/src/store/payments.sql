-- What each AgentNamespace, Agent and principal has paid, in buckets that start at `start` (Unix seconds).
CREATE TABLE paid (
  owner TEXT NOT NULL,
  start INTEGER NOT NULL,
  micro_usd INTEGER NOT NULL,
  PRIMARY KEY (owner, start)
) STRICT, WITHOUT ROWID;

-- Each owner's cap, as JSON, when it last paid.
CREATE TABLE purses (owner TEXT PRIMARY KEY, cap TEXT NOT NULL, updated INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- The last link of each Agent's chain, with its envelope. The whole chain is in the evidence log.
CREATE TABLE envelope_heads (agent TEXT PRIMARY KEY, link TEXT NOT NULL, envelope TEXT NOT NULL) STRICT;

-- Actions that were allowed, and whose outcome is not known. `body` is JSON.
CREATE TABLE open_actions (key TEXT PRIMARY KEY, start INTEGER NOT NULL, body TEXT NOT NULL) STRICT;
CREATE INDEX open_actions_by_start ON open_actions (start);
