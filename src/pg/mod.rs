//! The server glue: the only code that knows PostgreSQL.
//!
//! | module | job |
//! |---|---|
//! | `spellings` | the one table of the ways in which a search is written |
//! | `planner` | adds the index conditions that clauses imply, and estimates rows and costs |
//! | `condition` | what an index is asked |
//! | `gin`, `gist` | scans, and GIN's build |
//! | `executor` | puts the DFA and the scorer in the place of the stock functions |
//! | `functions` | the SQL functions for people |
//! | `searches`, `locale`, `words`, `settings` | what a backend remembers |
//! | `table` | what it costs to recheck a column |
//! | `server` | safe wrappers around the server's C interface, and the only `unsafe` |
//!
//! We are a guest in the server, and keep three rules. The planner adds, and never alters a clause.
//! A hook leaves early unless one of our indexes is involved. Nothing slow, and nothing that can
//! fail, runs under a page lock.

mod condition;
mod executor;
mod functions;
mod gin;
mod gist;
mod locale;
mod planner;
mod searches;
mod server;
mod settings;
mod spellings;
mod table;
mod words;
